import { type Clock, pause } from "../../protocol/clock.ts";
import { type Freshness, type Moment, since } from "./freshness.ts";

/** Polls come once a time-to-refresh, within these bounds. */
const SHORTEST_POLL_MS = 1_000;
const LONGEST_POLL_MS = 60_000;

export interface PullOptions {
  /** The time-to-refresh in milliseconds, which may be infinite. */
  ttr(): number;
  /** Checks the copies that have expired. */
  poll(): Promise<void>;
}

/** Pull: an answer may be used for the time-to-refresh, and a background poll renews the copies that have expired. */
export class Pull implements Freshness {
  readonly mode = "pull";
  #clock: Clock;
  #options: PullOptions;
  #stop = new AbortController();

  constructor(clock: Clock, options: PullOptions) {
    this.#clock = clock;
    this.#options = options;
  }

  trustFor(asked: Moment): number {
    return this.#options.ttr() - since(asked, this.#clock);
  }

  attaching(): Promise<void> {
    this.#stop.abort();
    this.#keepPolling((this.#stop = new AbortController()).signal);
    return Promise.resolve();
  }

  stop(): Promise<void> {
    this.#stop.abort();
    return Promise.resolve();
  }

  async #keepPolling(signal: AbortSignal): Promise<void> {
    for (;;) {
      await pause(Math.min(LONGEST_POLL_MS, Math.max(SHORTEST_POLL_MS, this.#options.ttr())), signal);
      if (signal.aborted) return;
      await this.#options.poll();
    }
  }
}
