import { LRUCache } from "lru-cache";
import type { CacheEntry } from "../../protocol/client_methods.ts";
import { LarderError } from "../../protocol/errors.ts";
import { MESH_LIMITS } from "../../protocol/limits.ts";
import type { Change, Mode, Ttr } from "../../protocol/schemas.ts";
import type { Copy } from "../cache/copy.ts";
import { EVERYTHING } from "../freshness/view.ts";
import { Origin, type OriginOptions } from "../origin.ts";
import type { Floods } from "./floods.ts";
import { originPath } from "./membership.ts";
import type { Neighbours } from "./neighbours.ts";

/** What all the origins of one proxy have in common. */
export type CommonOptions = Omit<OriginOptions, "name" | "urls" | "token" | "prefetch">;

/**
 * The other members' stores that this member reads. Floods carry no leases, so push mode is pull mode here, with
 * invalidations on top: a flood that is missed costs no more than the time-to-refresh.
 */
export class Origins {
  #common: CommonOptions;
  #floods: Floods;
  #neighbours: Neighbours;
  #origins = new LRUCache<string, Origin>({ max: MESH_LIMITS.origins, dispose: (origin) => this.#retire(origin) });
  #locating = new Map<string, Promise<void>>();
  #closing = new Set<Promise<void>>();
  /** Copies that a flood has named, with when they had last been checked. A later check overrules the flood. */
  #outdated = new WeakMap<Copy, number>();
  #isClosed = false;

  constructor(common: CommonOptions, { floods, neighbours }: { floods: Floods; neighbours: Neighbours }) {
    this.#common = { ...common };
    this.#floods = floods;
    this.#neighbours = neighbours;
  }

  get mode(): Mode {
    return this.#common.mode;
  }

  /** Calls made to them. */
  get requests(): number {
    return [...this.#origins.values()].reduce((sum, { link }) => sum + link.requests, 0);
  }

  known(name: string): Origin | undefined {
    return this.#origins.get(name);
  }

  hasCopiesOf(name: string): boolean {
    return this.#common.cache.copies.origins().includes(name);
  }

  /** The origin of that name, looked for if there is no connection to it. Undefined if nothing is known of it. */
  async reach(name: string): Promise<Origin | undefined> {
    const isAway = (): boolean => !this.known(name)?.link.current;
    // A search that is under way may have passed before the peer came back.
    if (isAway()) await this.#locating.get(name);
    if (isAway()) await this.#locate(name);
    return this.known(name) ?? (this.hasCopiesOf(name) ? this.admit(name) : undefined);
  }

  /** The origin of that name, even if nobody knows where it is. */
  admit(name: string, urls: string[] = []): Origin {
    const known = this.known(name);
    if (known) return known;
    if (this.#isClosed) throw new LarderError("EHOSTUNREACH", "the proxy is shutting down");
    const { mode, log } = this.#common;
    const origin = new Origin({
      ...this.#common,
      ...{ name, urls, token: this.#neighbours.token, prefetch: false, mode: keptAs(mode) },
      log: (level, message, fields) => log(level, message, { origin: name, ...fields }),
    });
    // Floods went unheard while this member was not running.
    if (mode === "push") origin.view.forget([EVERYTHING]);
    this.#origins.set(name, origin);
    return origin;
  }

  stateOf(copy: Copy): Pick<CacheEntry, "state" | "expiresAt"> {
    const { origin: name, path, checkedAt } = copy.label;
    const origin = this.#origins.peek(name);
    const isOutdated = this.#outdated.get(copy) === checkedAt && !origin?.view.trustedFor(path);
    if (isOutdated || copy.standing !== "current") return { state: "invalid" };
    return origin?.stateOf(copy) ?? { state: "expired" };
  }

  invalidated(name: string, changes: Change[]): void {
    if (this.hasCopiesOf(name)) {
      const { copies } = this.#common.cache;
      for (const { path, tree } of changes.filter(({ path }) => path !== "")) {
        for (const copy of tree ? copies.currentWithin(name, path) : [copies.current(name, path)]) {
          if (copy) this.#outdated.set(copy, copy.label.checkedAt);
        }
      }
    }
    this.#origins.peek(name)?.keeper.invalidated(changes);
  }

  /** A link came up or went down somewhere: floods may have been missed, and origins may be back. */
  meshChanged(): void {
    for (const [name, { keeper, link }] of [...this.#origins]) {
      if (this.mode === "push") keeper.invalidated([EVERYTHING]);
      if (!link.current) this.#locate(name).catch(() => {/* The next open reports it. */});
    }
  }

  async configure({ mode = this.mode, ttr }: { mode?: Mode; ttr?: Ttr | null }): Promise<void> {
    const isStricter = mode === "push" && this.mode === "pull";
    this.#common.mode = mode;
    if (ttr !== undefined) this.#common.ttr = ttr ?? undefined;
    await Promise.all([...this.#origins.values()].map(async ({ keeper }) => {
      const wasChecking = keeper.settings.mode === "check";
      await keeper.configure({ mode: keptAs(mode), ttr });
      if (isStricter || (mode === "push" && wasChecking)) await keeper.invalidated([EVERYTHING]);
    }));
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    this.#origins.clear();
    await Promise.all(this.#closing);
  }

  #locate(name: string): Promise<void> {
    const locating = this.#locating.get(name) ?? this.#search(name).finally(() => this.#locating.delete(name));
    this.#locating.set(name, locating);
    return locating;
  }

  async #search(name: string): Promise<void> {
    const { replies } = await this.#floods.ask({ about: "origin", origin: name });
    if (replies.length > 1) throw new LarderError("EEXIST", `${replies.length} peers are named ${name}`);
    if (replies.length === 0) return;
    const [{ url }] = replies;
    if (!this.#neighbours.mayReach(url)) {
      throw new LarderError("EHOSTUNREACH", `${name} has no address that can be used from here; it needs --advertise`);
    }
    const address = url + originPath(name);
    this.admit(name, [address]).link.moveTo(address);
  }

  #retire(origin: Origin): void {
    const closing = origin.close().finally(() => this.#closing.delete(closing));
    this.#closing.add(closing);
  }
}

function keptAs(mode: Mode): Mode {
  return mode === "push" ? "pull" : mode;
}
