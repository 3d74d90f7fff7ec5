import { setImmediate } from "node:timers";

/** The source of time for leases and expiry, so that a test can move it. */
export interface Clock {
  /** Milliseconds since 1970. It may jump. */
  now(): number;
  /** Milliseconds from an arbitrary start. It never goes back, but may stand still while the machine sleeps. */
  monotonic(): number;
}

export const systemClock: Clock = { now: () => Date.now(), monotonic: () => performance.now() };

/** The longest delay that a timer accepts. */
export const MAX_TIMER_MS = 2 ** 31 - 1;

/** Resolves after `ms`, or at once when `signal` aborts. */
export function pause(ms: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    if (signal?.aborted) return resolve();
    const done = (): void => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", done);
      resolve();
    };
    const timer = setTimeout(done, Math.min(Math.max(0, ms), MAX_TIMER_MS));
    signal?.addEventListener("abort", done);
  });
}

const POLL_EVERY_MS = 3;
let polledAt = 0;

/** Lets sockets and timers have a turn. A long loop of synchronous work calls it between steps. */
export async function nextTurn(): Promise<void> {
  // Deno asks the system about its sockets when it has nothing to run, and otherwise only once in about 60 turns.
  // Waiting for another thread leaves it with nothing to run, for a twentieth of what the shortest timer takes.
  if (performance.now() - polledAt > POLL_EVERY_MS) {
    await crypto.subtle.digest("SHA-256", new Uint8Array());
    polledAt = performance.now();
  }
  await new Promise((resolve) => setImmediate(resolve));
}
