import { nextTurn, pause } from "../../../protocol/clock.ts";
import { LarderError, messageOf } from "../../../protocol/errors.ts";
import { LIMITS } from "../../../protocol/limits.ts";
import type { Log } from "../../../protocol/log.ts";
import type { Change } from "../../../protocol/schemas.ts";
import type { Coordinator } from "../store.ts";
import { withSafeErrors } from "./not_yet.ts";
import type { StoredNumber } from "./stored_number.ts";

/**
 * A root has one server, so the only leases given elsewhere are those of its last run. The disk holds the length of
 * the longest one that may be outstanding, not its end: a wait counted from the start needs no wall clock.
 */
export class DirectoryCoordinator implements Coordinator, Disposable {
  #stored: StoredNumber;
  #log: Log;
  /** The longest lease that may be outstanding from the last run, and from this one. */
  #inherited: number;
  #covered = 0;
  #waitedOut: Promise<void>;
  #stop = new AbortController();
  #handler?: (changes: Change[]) => Promise<void>;
  #unreported = new Map<string, boolean>();

  constructor(stored: StoredNumber, log: Log) {
    this.#stored = stored;
    this.#log = log;
    this.#inherited = stored.value;
    this.#waitedOut = this.#inherited > 0 ? this.#waitOut() : Promise.resolve();
  }

  cover(ms: number): Promise<void> {
    this.#covered = Math.max(this.#covered, Math.ceil(ms));
    return this.#save();
  }

  uncover(): Promise<void> {
    this.#covered = 0;
    return this.#save();
  }

  async announce(): Promise<void> {
    await this.#waitedOut;
    if (this.#inherited > 0) throw new LarderError("EHOSTUNREACH", "the server is stopping");
  }

  listen(handler: (changes: Change[]) => Promise<void>): void {
    this.#handler = handler;
  }

  /** Passes on a change made outside Larder, with the others of this turn. */
  report({ path, tree }: Change): void {
    if (!this.#handler) return;
    if (this.#unreported.size === 0) void this.#deliver();
    this.#unreported.set(path, tree || (this.#unreported.get(path) ?? false));
  }

  [Symbol.dispose](): void {
    this.#stop.abort();
    this.#handler = undefined;
  }

  async #deliver(): Promise<void> {
    await nextTurn();
    const changes = Array.from(this.#unreported, ([path, tree]) => ({ path, tree }));
    this.#unreported.clear();
    try {
      // Side by side, or a holder that is silent about one page would keep the next from all the others.
      const pages = [];
      for (let at = 0; at < changes.length; at += LIMITS.pageEntries) {
        pages.push(this.#handler?.(changes.slice(at, at + LIMITS.pageEntries)));
      }
      await Promise.all(pages);
    } catch (error) {
      this.#log("warn", "could not pass on an outside change", { error: messageOf(error) });
    }
  }

  async #waitOut(): Promise<void> {
    this.#log("info", "changes wait until the leases of the last run have ended", { ms: this.#inherited });
    const end = performance.now() + this.#inherited;
    while (performance.now() < end) {
      await pause(Math.ceil(end - performance.now()), this.#stop.signal);
      if (this.#stop.signal.aborted) return;
    }
    this.#inherited = 0;
    // If this fails, the next start merely waits too.
    await this.#save().catch(() => {});
  }

  #save(): Promise<void> {
    return withSafeErrors(() => {
      if (this.#stop.signal.aborted) throw new LarderError("EHOSTUNREACH", "the server is stopping");
      this.#stored.set(Math.max(this.#inherited, this.#covered));
    });
  }
}
