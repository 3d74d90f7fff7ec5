import { LarderError } from "../errors.ts";
import { LIMITS } from "../limits.ts";

/** A WebSocket has no event for a drained queue, so it is polled: often at first, then less while nothing moves. */
const FIRST_POLL_MS = 1;
const LAST_POLL_MS = 50;

/** Admits large answers one after another, as the other end reads what was sent before. */
export class SendWindow {
  #queued: () => number;
  #reserved = 0;
  #batched = 0;
  #waiting: { bytes: number; admit: () => void; refuse: (error: Error) => void }[] = [];
  #timer?: ReturnType<typeof setTimeout>;
  #pollMs = FIRST_POLL_MS;
  #closed?: Error;

  /** `queued` gives the bytes that the socket has yet to send. */
  constructor(queued: () => number) {
    this.#queued = queued;
  }

  /** Waits for room, and returns the function that gives it back once the answer has been sent. */
  async reserve(bytes: number, inBatch: boolean): Promise<() => void> {
    if (inBatch) {
      // A batch is answered as a whole, so its members can't wait for one another. They get a budget instead.
      if (this.#batched + bytes > LIMITS.batchResultBytes) {
        throw new LarderError("EMSGSIZE", `batches may return ${LIMITS.batchResultBytes} bytes at a time`);
      }
      this.#batched += bytes;
    }
    await new Promise<void>((admit, refuse) => {
      if (this.#closed) return refuse(this.#closed);
      this.#waiting.push({ bytes: inBatch ? 0 : bytes, admit, refuse });
      this.#admit();
    });
    return () => {
      if (inBatch) this.#batched -= bytes;
      else this.#reserved -= bytes;
      this.#admit();
    };
  }

  close(error: Error): void {
    this.#closed = error;
    clearTimeout(this.#timer);
    for (const { refuse } of this.#waiting.splice(0)) refuse(error);
  }

  #admit(): void {
    while (this.#waiting.length > 0 && this.#reserved + this.#queued() < LIMITS.sendWindowBytes) {
      const { bytes, admit } = this.#waiting.shift()!;
      this.#reserved += bytes;
      this.#pollMs = FIRST_POLL_MS;
      admit();
    }
    if (this.#waiting.length === 0 || this.#timer !== undefined) return;
    this.#timer = setTimeout(() => {
      this.#timer = undefined;
      this.#pollMs = Math.min(LAST_POLL_MS, this.#pollMs * 1.5);
      this.#admit();
    }, this.#pollMs);
  }
}
