import { pause } from "../../../protocol/clock.ts";

interface RetryPolicy {
  /** No new attempt starts this long after the first failure. */
  patienceMs: number;
  isPassing(error: unknown): boolean;
  /** Ends the retries early. */
  signal: AbortSignal;
}

const FIRST_PAUSE_MS = 10;
const LONGEST_PAUSE_MS = 1_000;

/** Repeats `work` through passing failures. The pauses double, and are random so that servers don't return in step. */
export async function retry<T>(work: () => PromiseLike<T>, { patienceMs, isPassing, signal }: RetryPolicy): Promise<T> {
  let deadline: number | undefined;
  for (let ceiling = FIRST_PAUSE_MS;; ceiling = Math.min(2 * ceiling, LONGEST_PAUSE_MS)) {
    try {
      return await work();
    } catch (error) {
      deadline ??= performance.now() + patienceMs;
      if (!isPassing(error) || performance.now() >= deadline) throw error;
      await pause(ceiling * (0.5 + Math.random() / 2), signal);
      if (signal.aborted) throw error;
    }
  }
}
