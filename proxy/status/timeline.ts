import type { ProxyStats } from "../../protocol/client_methods.ts";

const SAMPLE_MS = 5_000;
/** An hour's worth. */
const SAMPLES = 720;

export interface Sample extends Pick<ProxyStats, "hits" | "misses" | "bytesSaved"> {
  /** By `performance.now()`. */
  at: number;
}

/** A proxy's counters over the last hour. */
export class Timeline implements Disposable {
  #stats: () => ProxyStats;
  #samples: Sample[];
  #timer: ReturnType<typeof setInterval>;

  constructor(stats: () => ProxyStats) {
    this.#stats = stats;
    this.#samples = [this.#sample()];
    this.#timer = setInterval(() => {
      if (this.#samples.push(this.#sample()) > SAMPLES) this.#samples.shift();
    }, SAMPLE_MS);
  }

  /** Oldest first, ending with the present. There are always two or more. */
  samples(): Sample[] {
    return [...this.#samples, this.#sample()];
  }

  [Symbol.dispose](): void {
    clearInterval(this.#timer);
  }

  #sample(): Sample {
    const { hits, misses, bytesSaved } = this.#stats();
    return { at: performance.now(), hits, misses, bytesSaved };
  }
}
