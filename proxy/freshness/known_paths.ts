import { LRUCache } from "lru-cache";
import { LIMITS } from "../../protocol/limits.ts";
import { costOf, PathTree } from "../../protocol/path_tree.ts";
import { joinPath, nameOf, parentOf } from "../../protocol/paths.ts";
import type { Attributes, Change, Entry } from "../../protocol/schemas.ts";
import type { Lookup } from "../../protocol/server_methods.ts";
import type { Moment } from "./freshness.ts";

const ALIASES = 10_000;
/** How far this proxy's own changes may grow a listing. */
const GROWN_LISTING = LIMITS.knownPaths / 4;

/** What a server said of a path, and when it was asked. */
export interface Known {
  lookup: Lookup;
  asked: Moment;
}

interface Listing {
  path: string;
  /** The directory's own. */
  attributes?: Attributes;
  entries: Map<string, Attributes>;
  /** Names that this proxy has changed, and whose new state it has yet to hear. */
  unknown: Set<string>;
  /** Whether `entries` is in order of name. */
  isSorted: boolean;
  asked: Moment;
}

/** The attributes, misses and listings that a proxy remembers. Whether they may be used is for `Freshness` to say. */
export class KnownPaths {
  #paths = new PathTree<Known>();
  #listings = new PathTree<Listing>();
  /** Answers that went through symbolic links. Any of many changes could outdate one, so every change drops all. */
  #aliases = new LRUCache<string, Known>({ maxSize: ALIASES, sizeCalculation: () => 1 });
  #recency: LRUCache<Known | Listing, Known | Listing>;
  #evicted: (directory: string) => void;

  /** `evicted` hears of a listing that is dropped for room: the server's next invalidation will not spell it out. */
  constructor(evicted: (directory: string) => void) {
    this.#evicted = evicted;
    this.#recency = new LRUCache({
      maxSize: LIMITS.knownPaths,
      sizeCalculation: (item) => "entries" in item ? item.entries.size + costOf(item.path) : costOf(item.lookup.path),
      dispose: (item, _, reason) => {
        if (reason !== "evict") return;
        if ("lookup" in item) return this.#paths.delete(item.lookup.path);
        this.#listings.delete(item.path);
        evicted(item.path);
      },
    });
  }

  recall(path: string, follow: boolean): Known | undefined {
    const direct = this.#direct(path);
    if (direct && !(follow && direct.lookup.attributes?.kind === "symlink")) return direct;
    return this.#aliases.get(aliasKey(path, follow));
  }

  hasListing(directory: string): boolean {
    return this.#listings.get(directory) !== undefined;
  }

  /** A whole directory, in order of name. */
  recallListing(directory: string): { entries: Entry[]; asked: Moment } | undefined {
    const listing = this.#listings.get(directory);
    if (!listing || listing.unknown.size > 0 || listing.entries.size > LIMITS.pageEntries) return undefined;
    this.#recency.get(listing);
    if (!listing.isSorted) listing.entries = new Map([...listing.entries].sort(([a], [b]) => a < b ? -1 : 1));
    listing.isSorted = true;
    return {
      entries: [...listing.entries].map(([name, attributes]) => ({ ...attributes, name })),
      asked: listing.asked,
    };
  }

  /** Remembers the state of a resolved path. */
  record({ path, attributes, missing }: Lookup, asked: Moment): void {
    this.#dropPath(path);
    const known = { lookup: { path, attributes, missing }, asked };
    this.#paths.set(path, known);
    this.#recency.set(known, known);
    const listing = path === "" ? undefined : this.#listings.get(parentOf(path));
    if (!listing?.unknown.delete(nameOf(path))) return;
    if (attributes) listing.entries.set(nameOf(path), attributes);
    listing.isSorted &&= !attributes;
    // Setting it again counts its new size.
    this.#recency.delete(listing);
    this.#recency.set(listing, listing);
  }

  recordAlias({ path, follow }: { path: string; follow: boolean }, known: Known): void {
    this.#aliases.set(aliasKey(path, follow), known);
  }

  recordListing({ path, attributes, entries }: Lookup & { entries: Entry[] }, asked: Moment): void {
    this.#dropListing(path);
    const byName = new Map(entries.map(({ name, ...rest }) => [name, rest]));
    const listing = { path, attributes, entries: byName, unknown: new Set<string>(), isSorted: true, asked };
    this.#listings.set(path, listing);
    this.#recency.set(listing, listing);
  }

  /**
   * Drops what another's change outdates, exactly as the server drops its holds. Returns the directories whose
   * listings went, because all that was learned from those is no longer tracked either.
   */
  forget(change: Change): string[] {
    this.#forgetAt(change);
    return [change.path, parentOf(change.path)].filter((directory) => this.#dropListing(directory));
  }

  /** Drops what this proxy's own change outdates. The server goes on tracking the listings that it touches. */
  forgetOwn(change: Change): void {
    this.#forgetAt(change);
    const own = this.#listings.get(change.path);
    if (own) own.attributes = undefined;
    const listing = change.path === "" ? undefined : this.#listings.get(parentOf(change.path));
    listing?.entries.delete(nameOf(change.path));
    listing?.unknown.add(nameOf(change.path));
    if (listing && listing.entries.size + listing.unknown.size > GROWN_LISTING) {
      this.#dropListing(listing.path);
      this.#evicted(listing.path);
    }
  }

  #forgetAt({ path, tree }: Change): void {
    if (this.#aliases.size > 0) this.#aliases.clear();
    if (!tree) return this.#dropPath(path);
    for (const [below] of this.#paths.within(path)) this.#dropPath(below);
    for (const [below] of this.#listings.within(path)) this.#dropListing(below);
  }

  #direct(path: string): Known | undefined {
    const known = this.#paths.get(path);
    if (known) return this.#recency.get(known) as Known;
    const own = this.#listings.get(path);
    if (own?.attributes) return { lookup: { path, attributes: own.attributes }, asked: own.asked };
    const listing = path === "" ? undefined : this.#listings.get(parentOf(path));
    if (!listing || listing.unknown.has(nameOf(path))) return undefined;
    this.#recency.get(listing);
    const attributes = listing.entries.get(nameOf(path));
    return { lookup: attributes ? { path, attributes } : { path, missing: "name" }, asked: listing.asked };
  }

  #dropPath(path: string): void {
    const known = this.#paths.get(path);
    if (!known) return;
    this.#paths.delete(path);
    this.#recency.delete(known);
  }

  #dropListing(path: string): boolean {
    const listing = this.#listings.get(path);
    if (!listing) return false;
    this.#listings.delete(path);
    return this.#recency.delete(listing);
  }
}

function aliasKey(path: string, follow: boolean): string {
  return joinPath(String(follow), path);
}
