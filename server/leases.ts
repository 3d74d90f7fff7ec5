import { MAX_TIMER_MS, pause } from "../protocol/clock.ts";
import { messageOf } from "../protocol/errors.ts";
import { LIMITS } from "../protocol/limits.ts";
import type { Log } from "../protocol/log.ts";
import type { Connection } from "../protocol/rpc/connection.ts";
import type { Caller } from "../protocol/rpc/listener.ts";
import type { Change } from "../protocol/schemas.ts";
import { Holder, type HolderContext } from "./holder.ts";
import type { Coordinator } from "./store/store.ts";

/** A heartbeat also shows that the link is alive, so it is answered without a lease rather than late. */
const COVER_WAIT_MS = 500;
/** How long a stop waits for confirmations. Without them, the next run waits out the leases instead. */
const RECALL_WAIT_MS = 1_000;

export interface LeaseStats {
  leases: number;
  holds: number;
  invalidations: number;
  leasesWaitedOut: number;
}

export interface LeasesOptions {
  lease: number;
  log: Log;
  changed?(changes: Change[]): void;
}

/** Push's promise: no change is acknowledged while a lease, given here or elsewhere, vouches for the state before it. */
export class Leases {
  #coordinator: Coordinator;
  #length: number;
  #context: HolderContext;
  #holders = new Set<Holder>();
  #changed?: (changes: Change[]) => void;
  #isCovered = false;
  #coversUnderWay = 0;
  #uncovering: Promise<void> = Promise.resolve();
  #reviewTimer?: ReturnType<typeof setTimeout>;
  #closed = false;

  constructor(coordinator: Coordinator, { lease, log, changed }: LeasesOptions) {
    this.#changed = changed;
    this.#coordinator = coordinator;
    this.#length = lease;
    this.#context = {
      budget: { each: LIMITS.holdsPerProxy, left: LIMITS.holds },
      counts: { invalidations: 0, leasesWaitedOut: 0 },
      log,
    };
    coordinator.listen((changes) => this.#invalidate(changes));
  }

  stats(): LeaseStats {
    const leases = this.#holders.values().filter((holder) => holder.remaining > 0).toArray().length;
    return { leases, holds: LIMITS.holds - this.#context.budget.left, ...this.#context.counts };
  }

  admit(connection: Connection, caller: Caller): Holder {
    const holder = new Holder(connection, caller, this.#context);
    this.#holders.add(holder);
    connection.closed.then(() => this.#review());
    return holder;
  }

  /** A proxy that attaches has stopped trusting its earlier connection, so nobody need wait for that one's lease. */
  attach(holder: Holder, proxy: string): void {
    holder.proxy = proxy;
    for (const earlier of this.#holders) {
      // This call may have been held up on its way, and says nothing about a connection that was made since.
      if (earlier === holder) break;
      if (earlier.proxy !== proxy || earlier.caller.grant !== holder.caller.grant) continue;
      earlier.connection.close("the proxy has connected again");
      this.surrender(earlier);
    }
  }

  /** Gives or extends a lease, and returns its length from the time of this call: 0 if none can be given. */
  async renew(holder: Holder): Promise<number> {
    if (this.#closed || this.#length === 0) return 0;
    const grant = holder.request(this.#length);
    this.#coversUnderWay++;
    const covered = this.#cover();
    try {
      return await withinTime(covered, COVER_WAIT_MS) && !this.#closed ? grant() : 0;
    } finally {
      covered.then(() => {
        this.#coversUnderWay--;
        if (this.#reviewTimer === undefined) this.#review();
      });
    }
  }

  surrender(holder: Holder): void {
    const hadLease = holder.remaining > 0;
    holder.surrender();
    if (hadLease) this.#review();
  }

  /** Resolves when `changes` may be acknowledged. Their `author` learns of them from its answer. */
  async publish(changes: Change[], author?: Holder): Promise<void> {
    const confirmed = this.#invalidate(changes, author);
    try {
      await this.#coordinator.announce(changes);
    } finally {
      await confirmed;
    }
  }

  /** Gives no more leases and recalls those that are out, so that the next run need not wait for them. */
  async close(): Promise<void> {
    this.#closed = true;
    clearTimeout(this.#reviewTimer);
    const holders = [...this.#holders];
    await withinTime(Promise.all(holders.map((holder) => holder.recall())).then(() => true), RECALL_WAIT_MS);
    if (holders.every((holder) => holder.remaining === 0)) this.#uncover();
    await this.#uncovering;
  }

  async #invalidate(changes: Change[], except?: Holder): Promise<void> {
    this.#changed?.(changes);
    const waits: Promise<unknown>[] = [];
    for (const holder of this.#holders) {
      const wait = holder === except ? undefined : holder.invalidate(changes);
      if (wait) waits.push(wait);
    }
    await Promise.all(waits);
  }

  async #cover(): Promise<boolean> {
    this.#isCovered = true;
    try {
      await this.#uncovering;
      await this.#coordinator.cover(this.#length);
      return true;
    } catch (error) {
      this.#context.log("warn", "a lease could not be given", { error: messageOf(error) });
      return false;
    }
  }

  #uncover(): void {
    if (!this.#isCovered) return;
    this.#isCovered = false;
    this.#uncovering = this.#uncovering.then(() => this.#coordinator.uncover()).catch((error: unknown) => {
      this.#context.log("warn", "the end of the leases could not be recorded", { error: messageOf(error) });
    });
  }

  /** Drops the holders that have neither a connection nor a lease, and looks again when the last lease is due. */
  #review(): void {
    clearTimeout(this.#reviewTimer);
    this.#reviewTimer = undefined;
    if (this.#closed) return;
    let longest = 0;
    for (const holder of this.#holders) {
      const { remaining } = holder;
      longest = Math.max(longest, remaining);
      if (remaining > 0 || holder.connection.isOpen) continue;
      holder.surrender();
      this.#holders.delete(holder);
    }
    if (longest > 0) this.#reviewTimer = setTimeout(() => this.#review(), Math.min(Math.ceil(longest), MAX_TIMER_MS));
    else if (this.#coversUnderWay === 0) this.#uncover();
  }
}

/** What `work` gives, or false if it takes longer than `ms`. */
async function withinTime(work: Promise<boolean>, ms: number): Promise<boolean> {
  const done = new AbortController();
  try {
    return await Promise.race([work, pause(ms, done.signal).then(() => false)]);
  } finally {
    done.abort();
  }
}
