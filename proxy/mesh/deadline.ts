import { pause } from "../../protocol/clock.ts";

/** What `work` gives, or undefined if it fails or is still under way at `deadline`, by `performance.now()`. */
export async function by<T>(deadline: number, work: Promise<T>): Promise<T | undefined> {
  const done = new AbortController();
  const timeUp = pause(Math.max(0, deadline - performance.now()), done.signal).then(() => undefined);
  try {
    return await Promise.race([work.catch(() => undefined), timeUp]);
  } finally {
    done.abort();
  }
}
