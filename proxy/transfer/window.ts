import { KiB, MiB } from "../../protocol/limits.ts";
import { Semaphore } from "./semaphore.ts";

const SMALLEST = 32 * KiB;
const FIRST = MiB;
const LARGEST = 16 * MiB;
/** Base64 in JSON is fastest at about this size. */
const LARGEST_PIECE = 256 * KiB;
/** The least queueing that is allowed for, so that a busy processor at either end doesn't leave the link idle. */
const MIN_SLACK_MS = 20;

/** What a transfer needs of a window. */
export type Pacer = Pick<Window, "size" | "piece" | "start" | "run">;

/**
 * Bounds the file bytes in flight in one direction of a link, for all transfers together. It holds what the link
 * delivers in two round trips: one to keep it full, and one of queue, which is all that a small call waits behind.
 */
export class Window {
  #size = FIRST;
  #semaphore = new Semaphore(() => this.#size);
  #roundTrip: () => number;
  #delivered = 0;

  /** `roundTrip` gives the link's round trip when nothing is queued, in milliseconds. */
  constructor(roundTrip: () => number) {
    this.#roundTrip = roundTrip;
  }

  get size(): number {
    return this.#size;
  }

  /** How much to move in one message. On a slow link it is small, so that heartbeats get through in between. */
  get piece(): number {
    return Math.min(LARGEST_PIECE, 2 ** Math.floor(Math.log2(this.#size / 4)));
  }

  /** Waits for room for `bytes`, starts `transfer`, and returns without waiting for it. */
  async start<T>(bytes: number, transfer: () => Promise<T>): Promise<{ done: Promise<T> }> {
    const wasFull = this.#semaphore.isFull;
    await this.#semaphore.acquire(bytes);
    const done = this.#measure(bytes, wasFull, transfer);
    // The caller gets it a turn later, and it may have failed by then.
    done.catch(() => {});
    return { done };
  }

  async run<T>(bytes: number, transfer: () => Promise<T>): Promise<T> {
    return await (await this.start(bytes, transfer)).done;
  }

  /** Starts again from the smallest size: the link fell silent, perhaps only because a piece took too long. */
  collapse(): void {
    this.#size = SMALLEST;
  }

  async #measure<T>(bytes: number, wasFull: boolean, transfer: () => Promise<T>): Promise<T> {
    const started = performance.now();
    const before = this.#delivered;
    try {
      const result = await transfer();
      this.#delivered += bytes;
      const rate = (this.#delivered - before) / Math.max(0.1, performance.now() - started);
      this.#learn(rate, { bytes, wasFull });
      return result;
    } finally {
      this.#semaphore.release(bytes);
    }
  }

  /** `rate` is in bytes a millisecond. Answers come in bunches, so it is averaged over a window's worth of them. */
  #learn(rate: number, { bytes, wasFull }: { bytes: number; wasFull: boolean }): void {
    const roundTrip = this.#roundTrip();
    const span = roundTrip + Math.max(roundTrip, MIN_SLACK_MS);
    // With room to spare, a low rate says only that there was little to send.
    if (!wasFull && rate * span <= this.#size) return;
    const step = (rate * span - this.#size) * Math.min(1, bytes / this.#size);
    this.#size = Math.min(LARGEST, Math.max(SMALLEST, this.#size + step));
  }
}
