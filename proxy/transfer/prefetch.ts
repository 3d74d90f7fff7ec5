import { LRUCache } from "lru-cache";
import { FULL_GRANT, type Grant } from "../../protocol/access.ts";
import { messageOf } from "../../protocol/errors.ts";
import { KiB, LIMITS, MiB } from "../../protocol/limits.ts";
import type { Log } from "../../protocol/log.ts";
import { unpack } from "../../protocol/packing.ts";
import { joinPath, nameOf, parentOf } from "../../protocol/paths.ts";
import type { Entry } from "../../protocol/schemas.ts";
import type { Cache } from "../cache/cache.ts";
import type { Label } from "../cache/copy.ts";
import type { Question, View } from "../freshness/view.ts";
import type { Link } from "../link.ts";
import type { Namespace, Page } from "../namespace.ts";
import type { Arrivals } from "./arrivals.ts";
import type { Downloads } from "./downloads.ts";

/** Larger files are left until they are opened. */
const SMALL_BYTES = 256 * KiB;
/** What one cold open may pull in behind it. */
const WALK_BYTES = 16 * MiB;
const WALK_FILES = 2_000;
const BATCH_FILES = 100;
/** How many entries of subdirectories come with a listing. */
const DESCEND_ENTRIES = 2_000;
/** For how long a listing counts as part of a walk, and how many entries of such listings are kept. */
const WALK_MS = 30_000;
const SEEN_ENTRIES = 50_000;
/** How soon a directory whose listing was invalidated is listed again unasked. */
const RELIST_MS = 2_000;

/** A directory's entries that have not been considered yet. */
interface Seen {
  files: { entry: Entry; question: Question }[];
  directories: string[];
}

export interface PrefetchOptions {
  origin: string;
  link: Link;
  view: View;
  namespace: Namespace;
  cache: Cache;
  downloads: Downloads;
  arrivals: Arrivals;
  log: Log;
}

/** Guesses from a client's walk through a tree what it will want next, and fetches that into free space. */
export class Prefetcher {
  #options: PrefetchOptions;
  #seen = new LRUCache<string, Seen>({
    maxSize: SEEN_ENTRIES,
    sizeCalculation: ({ files, directories }) => files.length + directories.length + 1,
    ttl: WALK_MS,
  });
  /** Directories that a client has listed. A cold open below one of them is taken for a walk through all of it. */
  #walked = recent(WALK_MS);
  #descended = recent(WALK_MS);
  #relisted = recent(RELIST_MS);
  /** Bytes asked for and not yet in the cache. */
  #promised = 0;

  constructor(options: PrefetchOptions) {
    this.#options = options;
  }

  /** Takes note of a listing from the server. */
  listed({ path, entries, cursor }: Page, question: Question): void {
    const before = this.#seen.get(path);
    const isContinued = before !== undefined && (before.files.at(-1)?.entry.name ?? "") < (entries[0]?.name ?? "");
    const files = entries.filter(({ kind, size }) => kind === "file" && size <= SMALL_BYTES);
    const directories = entries.filter(({ kind }) => kind === "directory").map(({ name }) => joinPath(path, name));
    this.#seen.set(path, {
      files: [...isContinued ? before.files : [], ...files.map((entry) => ({ entry, question }))],
      directories: [...new Set([...isContinued ? before.directories : [], ...directories])],
    });
    // The server never tracks a directory of several pages, so listing it unasked would save nothing.
    if (cursor !== undefined) this.#relisted.set(path, true, { ttl: 10 * WALK_MS });
  }

  /** Lists a directory for a client, with its subdirectories if they are new to the proxy. */
  async list(path: string, { grant, cursor }: { grant: Grant; cursor?: string }): Promise<Page> {
    const isNew = cursor === undefined && !this.#descended.has(path) && !this.#isKnownBelow(path);
    if (isNew) this.#descended.set(path, true);
    const page = await this.#options.namespace.list(path, { grant, cursor, descend: isNew ? DESCEND_ENTRIES : 0 });
    this.#walked.set(page.path, true);
    return page;
  }

  /** A lookup is going to the server. In push mode its directory's listing will answer the next ones, misses too. */
  lookingUp(path: string): void {
    const { view, link, namespace } = this.#options;
    const directory = parentOf(path);
    if (view.freshness.mode !== "push" || view.hasListing(directory) || this.#relisted.has(directory)) return;
    if (!link.current) return;
    this.#relisted.set(directory, true);
    this.#inBackground(namespace.list(directory, { grant: FULL_GRANT }));
  }

  /** A file that is not cached is being opened. */
  opening(path: string): void {
    const directory = parentOf(path);
    if (!this.#options.link.current) return;
    if (this.#seen.has(directory) || this.#descended.has(directory)) return this.#pull(path);
    this.#descended.set(directory, true);
    const listing = this.#options.namespace.list(directory, { grant: FULL_GRANT, descend: DESCEND_ENTRIES });
    this.#inBackground(listing.then(() => this.#pull(path)));
  }

  #isKnownBelow(path: string): boolean {
    const { view } = this.#options;
    const isKnown = (directory: string): boolean => view.hasListing(directory) || this.#seen.has(directory);
    const entries = view.recallListing(path);
    if (!entries) return view.freshness.mode !== "push" && this.#seen.has(path);
    return entries.every(({ kind, name }) => kind !== "directory" || isKnown(joinPath(path, name)));
  }

  /** Fetches the small files around `path`, nearest first. */
  #pull(path: string): void {
    const { link, cache } = this.#options;
    let bytes = 0;
    let count = 0;
    let batch: Wanted[] = [];
    let batchBytes = 0;
    const send = (): void => {
      if (batch.length > 0) this.#inBackground(this.#fetch(batch, batchBytes));
      [batch, batchBytes] = [[], 0];
    };
    for (const wanted of this.#around(path)) {
      const { size } = wanted.label.attributes;
      if (!cache.space.isFree(this.#promised + batchBytes + size) || count >= WALK_FILES || bytes >= WALK_BYTES) break;
      if (batch.length >= BATCH_FILES || batchBytes + size > link.down.piece) send();
      batch.push(wanted);
      batchBytes += size;
      bytes += size;
      count++;
    }
    send();
  }

  *#around(path: string): Generator<Wanted> {
    const { origin, cache, arrivals } = this.#options;
    const queue = new Set([parentOf(path)]);
    let top = parentOf(path);
    for (const directory of queue) {
      const seen = this.#seen.get(directory);
      const files = seen?.files ?? [];
      let next = directory === parentOf(path) ? files.findIndex(({ entry }) => entry.name > nameOf(path)) : 0;
      while (files.length > 0) {
        if (next < 0 || next >= files.length) next = 0;
        const [{ entry: { name, ...attributes }, question }] = files.splice(next, 1);
        const label = { origin, store: question.store, path: joinPath(directory, name), attributes };
        if (label.path === path || arrivals.of(label.path) || cache.copies.find(label)) continue;
        yield { label: { ...label, checkedAt: question.asked.wall }, question };
      }
      for (const below of seen?.directories ?? []) queue.add(below);
      if (top !== "" && this.#walked.has(parentOf(top))) queue.add(top = parentOf(top));
    }
  }

  async #fetch(batch: Wanted[], bytes: number): Promise<void> {
    const { link, view, cache, downloads, arrivals } = this.#options;
    using _expected = arrivals.expect(batch.map(({ label }) => label.path));
    this.#promised += bytes;
    const fetching = link.down.run(bytes, () =>
      link.run((attachment) => {
        attachment.demandStore(batch[0].label.store);
        return attachment.call("store.fetch", { versions: batch.map(({ label }) => label.attributes.version) });
      }, "never"));
    const { files } = await fetching.finally(() => this.#promised -= bytes);
    for (const file of files) {
      const { label, question } = batch.find(({ label }) => label.attributes.version === file.version) ?? {};
      if (!label || !question || cache.copies.find(label) || !cache.space.isFree(label.attributes.size)) continue;
      const isKnown = view.recall(label.path, false)?.lookup.attributes?.version === file.version;
      if (!isKnown && !view.isUntouched(question, label.path)) continue;
      const copy = downloads.keep({ ...label, attributes: { ...label.attributes, hash: file.hash } }, unpack(file));
      if (copy) cache.copies.release(copy);
    }
  }

  #inBackground(work: Promise<unknown>): void {
    work.catch((error) => this.#options.log("debug", "a prefetch failed", { error: messageOf(error) }));
  }
}

interface Wanted {
  label: Label;
  question: Question;
}

function recent(ttl: number): LRUCache<string, true> {
  return new LRUCache({ max: 4 * LIMITS.pageEntries, ttl });
}
