import { LIMITS, MESH_LIMITS } from "../../protocol/limits.ts";
import type { HeldFile } from "../../protocol/mesh_methods.ts";
import { joinPath } from "../../protocol/paths.ts";
import type { Link } from "../link.ts";
import { by } from "./deadline.ts";
import type { Glob } from "./glob.ts";

export interface Search {
  glob: Glob;
  within: string;
  /** By `performance.now()`. */
  deadline: number;
}

/** What a search found, and whether it ran out of time or room. */
export interface Findings {
  files: HeldFile[];
  truncated: boolean;
}

/** Walks a peer's own store, without following symbolic links. */
export async function searchMasters({ name, link }: { name: string; link: Link }, search: Search): Promise<Findings> {
  const found: HeldFile[] = [];
  const isDone = await by(search.deadline, walk(link, search, (file) => found.push({ ...file, origin: name })));
  const files = [...found];
  // Hashes say whether two origins hold the same content. The store remembers them, so a later find has the rest.
  for (const file of files) {
    if (performance.now() >= search.deadline) break;
    file.hash ??= (await by(search.deadline, link.call("store.digest", { version: file.version }, "never")))?.hash;
  }
  return { files, truncated: !isDone };
}

/** `found` returns how many there are so far. The result says whether the walk came to its end. */
async function walk(link: Link, search: Search, found: (file: Omit<HeldFile, "origin">) => number): Promise<boolean> {
  const { glob, within, deadline } = search;
  const unlisted = new Set([within]);
  for (const directory of unlisted) {
    let cursor: string | undefined;
    do {
      if (performance.now() >= deadline) return false;
      const params = { path: directory, cursor, descend: cursor === undefined ? LIMITS.pageEntries : 0 };
      const page = await link.call("store.list", params, "quickly").catch((error) => {
        if (!link.current) throw error;
      });
      // A directory that can't be read, or that has become a link, hides nothing else.
      if (page?.path !== directory) break;
      const { store } = link.last!.terms;
      if (page.attributes?.kind === "file" && glob.matches(directory)) {
        found({ ...page.attributes, store, path: directory, master: true });
      }
      for (const listing of [page, ...page.below ?? []]) {
        // Its parent came before it, and has queued it if it is of any interest.
        if (listing !== page && !unlisted.delete(listing.path)) continue;
        for (const { name, kind, version, size, mtime, permissions, hash } of listing.entries) {
          const path = joinPath(listing.path, name);
          if (kind === "directory" && glob.mayMatchBelow(path)) unlisted.add(path);
          if (kind !== "file" || !glob.matches(path)) continue;
          const count = found({ store, path, version, size, mtime, permissions, hash, master: true });
          if (count > MESH_LIMITS.replies) return false;
        }
      }
      cursor = page.cursor;
    } while (cursor !== undefined);
  }
  return true;
}
