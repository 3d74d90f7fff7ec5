import type { Grant } from "../protocol/access.ts";
import type { CacheEntry } from "../protocol/client_methods.ts";
import type { Clock } from "../protocol/clock.ts";
import { errnoOf } from "../protocol/errors.ts";
import type { Log } from "../protocol/log.ts";
import type { Attributes, Mode, Ttr } from "../protocol/schemas.ts";
import type { Cache } from "./cache/cache.ts";
import type { Copy } from "./cache/copy.ts";
import { Keeper } from "./freshness/keeper.ts";
import { View } from "./freshness/view.ts";
import { Link, type LinkOptions } from "./link.ts";
import { demandFound, Namespace, type Page } from "./namespace.ts";
import { Opener, type OtherSources } from "./opener.ts";
import { Publisher } from "./publisher.ts";
import { Arrivals } from "./transfer/arrivals.ts";
import type { Downloads } from "./transfer/downloads.ts";
import { Prefetcher } from "./transfer/prefetch.ts";

export interface OriginOptions extends LinkOptions {
  /** What its copies are filed under in the cache. */
  name: string;
  mode: Mode;
  ttr?: Ttr;
  offlineReads: boolean;
  prefetch: boolean;
  cache: Cache;
  downloads: Downloads;
  otherSources: OtherSources;
  clock: Clock;
  log: Log;
}

/** One store as a proxy sees it: the link to it, what is known of its names, and the ways to read and write it. */
export class Origin {
  readonly name: string;
  readonly offlineReads: boolean;
  readonly link: Link;
  readonly view: View;
  readonly keeper: Keeper;
  readonly namespace: Namespace;
  readonly opener: Opener;
  readonly publisher: Publisher;
  #prefetcher?: Prefetcher;
  #cache: Cache;
  #clock: Clock;

  constructor(options: OriginOptions) {
    const { name: origin, mode, ttr, cache, downloads, otherSources, clock, log } = options;
    const { copies, ttrs } = cache;
    this.name = origin;
    this.offlineReads = options.offlineReads;
    this.#cache = cache;
    this.#clock = clock;
    const view = this.view = new View({ origin, copies, clock, log });
    const keeper = this.keeper = new Keeper(view, { origin, mode, ttr, copies, ttrs, clock, log });
    const link = this.link = new Link(options, {
      attaching: (attachment) => keeper.attaching(attachment),
      attached: () => {
        keeper.attached();
        downloads.resume();
      },
      detached: () => keeper.detached(),
      invalidated: (changes) => keeper.invalidated(changes),
    });
    const parts = { origin, link, view, cache, copies, downloads, arrivals: new Arrivals(), log };
    const namespace = this.namespace = new Namespace({
      ...parts,
      listed: (page, question) => this.#prefetcher?.listed(page, question),
    });
    this.opener = new Opener({ ...parts, namespace, otherSources, cold: (path) => this.#prefetcher?.opening(path) });
    this.publisher = new Publisher(parts);
    if (options.prefetch) this.#prefetcher = new Prefetcher({ ...parts, namespace });
  }

  async stat(path: string, query: { follow: boolean; grant: Grant }): Promise<Attributes & { stale?: boolean }> {
    if (this.link.isStarting) await this.link.firstAttempt;
    const known = this.namespace.recall(path, query);
    if (known) return demandFound(known);
    try {
      const asking = this.namespace.lookup(path, query);
      this.#prefetcher?.lookingUp(path);
      return demandFound(await asking);
    } catch (error) {
      const cached = this.offlineReads && errnoOf(error) === "EHOSTUNREACH" && this.#cachedAttributes(path);
      if (cached) return { ...cached, stale: true };
      throw error;
    }
  }

  list(path: string, options: { grant: Grant; cursor?: string }): Promise<Page> {
    return (this.#prefetcher ?? this.namespace).list(path, options);
  }

  /** Whether a copy may be opened without asking, and until when. In check mode every open asks, so none expires. */
  stateOf(copy: Copy): Pick<CacheEntry, "state" | "expiresAt"> {
    const { mode, ttr } = this.keeper.settings;
    if (copy.standing !== "current") return { state: "invalid" };
    if (mode === "check") return { state: "valid" };
    const left = this.view.trustedFor(copy.label.path);
    if (left > 0) {
      return { state: "valid", expiresAt: left < Infinity ? Math.round(this.#clock.now() + left) : undefined };
    }
    return { state: "expired", expiresAt: mode === "pull" && ttr !== "never" ? copy.label.checkedAt + ttr : undefined };
  }

  async close(): Promise<void> {
    await this.keeper.close();
    await this.link.close();
  }

  /** A cached file's attributes, or made-up ones for a directory above cached files, so that those can be reached. */
  #cachedAttributes(path: string): Attributes | undefined {
    const copy = this.#cache.copies.current(this.name, path);
    if (copy) return copy.label.attributes;
    if (path !== "" && this.#cache.copies.namesBelow(this.name, path).length === 0) return undefined;
    return { kind: "directory", size: 0, version: 0, mtime: 0, permissions: 0o755 };
  }
}
