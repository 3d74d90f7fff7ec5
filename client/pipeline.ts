import { KiB } from "../protocol/limits.ts";
import { free } from "../protocol/memory.ts";
import type { Link } from "./link.ts";

/** A call may carry 1 MiB, but with smaller pieces the two ends overlap sooner, and other calls wait less. */
const PIECE_BYTES = 256 * KiB;
/** Unanswered calls for one transfer. With the size of a piece, this bounds its memory. */
const WINDOW = 16;

/** Part of a file: `length` bytes or up to the end, from `offset` or from the descriptor's position. */
export interface Extent {
  length?: number;
  offset?: number;
}

/** Reads in order, ahead of the consumer. The window starts at one call, which is all that a small file needs. */
export async function* readPieces(link: Link, fd: number, extent: Extent = {}): AsyncGenerator<Uint8Array> {
  const { length = Infinity, offset } = extent;
  const pending: Promise<{ data: Uint8Array }>[] = [];
  let asked = 0;
  const ask = (): void => {
    const size = Math.min(PIECE_BYTES, length - asked);
    const answer = link.call("read", { fd, length: size, offset: offset === undefined ? undefined : offset + asked });
    // It is awaited in its turn, unless the consumer has left by then.
    answer.catch(() => {});
    pending.push(answer);
    asked += size;
  };
  ask();
  for (let window = 2; pending.length > 0; window = Math.min(WINDOW, 2 * window)) {
    const { data } = await pending.shift()!;
    const isLast = data.length < PIECE_BYTES;
    while (!isLast && pending.length < window && asked < length) ask();
    if (data.length > 0) yield data;
    if (isLast) return;
  }
}

/** Joins pieces into an array of its own. */
export async function gather(pieces: AsyncIterable<Uint8Array>): Promise<Uint8Array<ArrayBuffer>> {
  const all = await Array.fromAsync(pieces);
  const joined = new Uint8Array(all.reduce((sum, piece) => sum + piece.length, 0));
  let at = 0;
  for (const piece of all) {
    joined.set(piece, at);
    at += piece.length;
  }
  return joined;
}

/** Writes to one descriptor without waiting for each answer. A failure is thrown by a later `push` or by `drain`. */
export class WritePipeline {
  #link: Link;
  #fd: number;
  #pending: Promise<unknown>[] = [];

  constructor(link: Link, fd: number) {
    this.#link = link;
    this.#fd = fd;
  }

  /** Resolves once the last piece is on its way. The caller may then reuse `bytes`. */
  async push(bytes: Uint8Array, offset?: number): Promise<void> {
    let at = 0;
    do {
      if (this.#pending.length >= WINDOW) await this.#settleOldest();
      const data = new Uint8Array(bytes.subarray(at, at + PIECE_BYTES));
      const answer = this.#link.call("write", {
        fd: this.#fd,
        data,
        offset: offset === undefined ? offset : offset + at,
      });
      answer.then(() => free(data), () => {});
      this.#pending.push(answer);
      at += data.length;
    } while (at < bytes.length);
  }

  async drain(): Promise<void> {
    while (this.#pending.length > 0) await this.#settleOldest();
  }

  async #settleOldest(): Promise<void> {
    try {
      await this.#pending.shift();
    } catch (error) {
      // The first failure is the cause. Those behind it must not be blamed on a later write.
      await Promise.allSettled(this.#pending.splice(0));
      throw error;
    }
  }
}
