import type { Grant } from "../../protocol/access.ts";
import type { CacheEntry } from "../../protocol/client_methods.ts";
import { nextTurn } from "../../protocol/clock.ts";
import { joinPath, namesOf, parentOf } from "../../protocol/paths.ts";
import type { Proxy } from "../proxy.ts";

/** How many folders and files are named. */
const SHOWN = { folders: 6, files: 10 };
/** A survey is reused for this many times as long as it took, so that an open page costs a large cache little. */
const REUSE = 20;

export interface Folder {
  path: string;
  files: number;
  bytes: number;
}

/** What a cache is filled with, as far as one grant may see. */
export interface Contents {
  /** The top-level folders that take most space, largest first. */
  folders: Folder[];
  largest: CacheEntry[];
}

/** Sums up a proxy's cache for each grant that asks. */
export class Surveys {
  #proxy: Proxy;
  #latest = new WeakMap<Grant, { contents: Promise<Contents>; goodUntil: number }>();

  constructor(proxy: Proxy) {
    this.#proxy = proxy;
  }

  async of(grant: Grant): Promise<Contents> {
    const started = performance.now();
    const latest = this.#latest.get(grant);
    if (latest && started < latest.goodUntil) return latest.contents;
    const next = { contents: this.#survey(grant), goodUntil: Infinity };
    this.#latest.set(grant, next);
    try {
      return await next.contents;
    } finally {
      next.goodUntil = started + REUSE * Math.floor(performance.now() - started);
    }
  }

  async #survey(grant: Grant): Promise<Contents> {
    const folders = new Map<string, Folder>();
    let largest: CacheEntry[] = [];
    let cursor: string | undefined;
    do {
      if (cursor !== undefined) await nextTurn();
      const page = this.#proxy.listCache(grant, cursor);
      for (const entry of page.entries) {
        const path = topFolderOf(entry.path, grant.prefix);
        const { files = 0, bytes = 0 } = folders.get(path) ?? {};
        folders.set(path, { path, files: files + 1, bytes: bytes + entry.size });
      }
      largest = [...largest, ...page.entries].sort((a, b) => b.size - a.size).slice(0, SHOWN.files);
      cursor = page.cursor;
    } while (cursor !== undefined);
    return { folders: [...folders.values()].sort((a, b) => b.bytes - a.bytes).slice(0, SHOWN.folders), largest };
  }
}

function topFolderOf(path: string, prefix: string): string {
  const name = namesOf(parentOf(path)).at(namesOf(prefix).length);
  return name === undefined ? prefix : joinPath(prefix, name);
}
