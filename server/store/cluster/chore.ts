import { pause } from "../../../protocol/clock.ts";

/** Runs background work, one round at a time: when it is woken, and otherwise every so often. */
export class Chore implements AsyncDisposable {
  #alarm = new AbortController();
  #stopped = false;
  #finished: Promise<void>;

  constructor(round: () => Promise<void>, options: { everyMs(): number; failed(error: unknown): void }) {
    this.#finished = (async () => {
      while (true) {
        await pause(options.everyMs(), this.#alarm.signal);
        if (this.#stopped) return;
        this.#alarm = new AbortController();
        await round().catch((error) => this.#stopped || options.failed(error));
      }
    })();
  }

  /** Asks for a round that starts after this call. Many calls share one. */
  wake(): void {
    this.#alarm.abort();
  }

  [Symbol.asyncDispose](): Promise<void> {
    this.#stopped = true;
    this.wake();
    return this.#finished;
  }
}
