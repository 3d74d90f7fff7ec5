import type { Grant } from "../protocol/access.ts";
import { MAX_TIMER_MS } from "../protocol/clock.ts";
import { LIMITS } from "../protocol/limits.ts";
import type { Log } from "../protocol/log.ts";
import { isWithin, parentOf } from "../protocol/paths.ts";
import type { Connection } from "../protocol/rpc/connection.ts";
import type { Caller } from "../protocol/rpc/listener.ts";
import type { Change } from "../protocol/schemas.ts";
import { HOLDER_METHODS } from "../protocol/server_methods.ts";
import { EVERYTHING, type HoldBudget, Holds } from "./holds.ts";

/** What all the holders of one server share. */
export interface HolderContext {
  budget: HoldBudget;
  counts: { invalidations: number; leasesWaitedOut: number };
  log: Log;
}

/** One connection's lease and holds. It outlives the connection until the lease ends. Times are `performance.now()`. */
export class Holder {
  readonly connection: Connection;
  readonly caller: Caller;
  readonly holds: Holds;
  /** The id that the proxy attached with. */
  proxy?: string;
  #context: HolderContext;
  #epoch = 0;
  #leaseEnd = 0;
  #surrenders = 0;
  /** Oldest first. They stay past the end of the lease, so that a proxy that never confirms gets no other. */
  #unconfirmed = new Set<{ sentAt: number }>();
  #writers = new Set<() => void>();
  /** Names that were replaced and that the proxy may still know as they were, with the wait for the latest. */
  #replaced = new Map<string, Promise<void>>();
  #timer?: ReturnType<typeof setTimeout>;

  constructor(connection: Connection, caller: Caller, context: HolderContext) {
    this.connection = connection;
    this.caller = caller;
    this.holds = new Holds(context.budget);
    this.#context = context;
  }

  /** Rises whenever the holds are forgotten. */
  get epoch(): number {
    return this.#epoch;
  }

  /** How long the lease has left. */
  get remaining(): number {
    return Math.max(0, this.#leaseEnd - performance.now());
  }

  /** Notes a request for a lease of `ms`, counted from now. The function returned grants it and gives its length. */
  request(ms: number): () => number {
    const received = performance.now();
    const surrenders = this.#surrenders;
    return () => {
      if (surrenders !== this.#surrenders || !this.connection.isOpen) return 0;
      const [oldest] = this.#unconfirmed;
      const length = Math.floor(ms - Math.max(0, received - (oldest?.sentAt ?? received)));
      if (received + length <= performance.now()) return 0;
      this.#leaseEnd = Math.max(this.#leaseEnd, received + length);
      return length;
    };
  }

  /** Ends the lease at once. Only for a proxy that is known to trust nothing any more. */
  surrender(): void {
    this.#surrenders++;
    this.#leaseEnd = 0;
    this.#forget();
  }

  /** Resolves once the proxy can no longer trust what it knew before `changes`. It never rejects. */
  invalidate(changes: Change[]): Promise<unknown> | undefined {
    const earlier = this.#waitsAbove(changes);
    const own = this.#tell(changes);
    return earlier.length > 0 ? Promise.all([...earlier, own]) : own;
  }

  /**
   * For a server that answers no new request: ends the lease if the proxy is then known to trust nothing. One that
   * holds nothing is asked too, as its requests under way may yet add holds. It never rejects.
   */
  async recall(): Promise<void> {
    if (this.remaining === 0) return;
    try {
      if (this.connection.isOpen || !this.holds.isEmpty) await this.#send([EVERYTHING]);
      this.surrender();
    } catch {
      // The lease stands, and the next run waits it out.
    }
  }

  /** A proxy that goes name by name, as a mount does, can't reach a path while it trusts an old name above it. */
  #waitsAbove(changes: Change[]): Promise<void>[] {
    const waits: Promise<void>[] = [];
    if (this.#replaced.size === 0) return waits;
    for (const { path } of changes) {
      for (let above = parentOf(path); above !== ""; above = parentOf(above)) {
        const wait = this.#replaced.get(above);
        if (wait) waits.push(wait);
      }
    }
    return waits;
  }

  #tell(changes: Change[]): Promise<void> | undefined {
    const hit = this.holds.hit(changes);
    if (!hit) return undefined;
    if (this.remaining === 0) return void this.#forget();
    const { promise, resolve } = Promise.withResolvers<void>();
    const invalidation = { sentAt: performance.now() };
    this.#unconfirmed.add(invalidation);
    this.#writers.add(resolve);
    const trees = hit.changes.filter(({ tree }) => tree);
    for (const { path } of trees) this.#replaced.set(path, promise);
    promise.then(() => {
      for (const { path } of trees) if (this.#replaced.get(path) === promise) this.#replaced.delete(path);
    });
    this.#context.counts.invalidations++;
    this.#send(hit.changes).then(() => {
      hit.confirm();
      this.#unconfirmed.delete(invalidation);
      this.#writers.delete(resolve);
      if (this.#writers.size === 0) clearTimeout(this.#timer);
      resolve();
    }, () => {
      // Neither an error nor a lost connection confirms anything: the writer waits for the end of the lease.
      // This connection can never have another lease, so the proxy is made to start afresh.
      this.connection.close("an invalidation was refused");
    });
    if (this.#writers.size === 1) this.#awaitLeaseEnd();
    return promise;
  }

  #send(changes: Change[]): Promise<unknown> {
    const params = { changes: sendable(this.caller.grant, changes) };
    return this.connection.remote(HOLDER_METHODS).call("holder.invalidate", params);
  }

  #awaitLeaseEnd(): void {
    this.#timer = setTimeout(() => {
      if (this.remaining > 0) return this.#awaitLeaseEnd();
      this.#context.counts.leasesWaitedOut++;
      this.#context.log("warn", "a proxy did not confirm an invalidation before its lease ended", {
        address: this.caller.address,
      });
      this.#forget();
    }, Math.min(Math.ceil(this.remaining), MAX_TIMER_MS));
  }

  #forget(): void {
    if (!this.holds.isEmpty || this.#writers.size > 0) this.#epoch++;
    this.holds.clear();
    clearTimeout(this.#timer);
    for (const release of this.#writers) release();
    this.#writers.clear();
  }
}

/** Replaces changes that are too many for a frame, or that lie outside the grant, with one of all that it can see. */
function sendable({ prefix }: Grant, changes: Change[]): Change[] {
  const isVisible = ({ path, tree }: Change): boolean => isWithin(path, prefix) || (path === "" && tree);
  return changes.length <= LIMITS.pageEntries && changes.every(isVisible) ? changes : [{ path: prefix, tree: true }];
}
