import { pause } from "../../../protocol/clock.ts";
import type { StoredNumber } from "./stored_number.ts";

/** More than a store can hand out in a millisecond, so the counter never overtakes the clock. */
const VERSIONS_PER_MS = 100;
/** Versions are reserved on disk this many at a time, so that giving one out seldom needs a flush. */
const BLOCK = 10_000;

/**
 * Gives out rising versions. The reservation keeps them unique through crashes and a clock that is set back; the
 * clock keeps them unique when the root, and the reservation with it, is restored from a backup.
 */
export class VersionCounter implements Disposable {
  #reserved: StoredNumber;
  #next: number;

  private constructor(reserved: StoredNumber, next: number) {
    this.#reserved = reserved;
    this.#next = next;
  }

  static async start(reserved: StoredNumber, highestUsed: number): Promise<VersionCounter> {
    // A start from the reservation, rather than from the clock, could be repeated from a copy of it.
    const lead = reserved.value - Date.now() * VERSIONS_PER_MS;
    if (lead > 0 && lead <= BLOCK) await pause(lead / VERSIONS_PER_MS + 1);
    return new VersionCounter(reserved, Math.max(reserved.value, highestUsed + 1, Date.now() * VERSIONS_PER_MS));
  }

  take(): number {
    if (this.#next >= this.#reserved.value) this.#reserved.set(this.#next + BLOCK);
    return this.#next++;
  }

  [Symbol.dispose](): void {
    if (this.#next < this.#reserved.value) this.#reserved.set(this.#next);
  }
}
