import { allows, type Grant } from "../protocol/access.ts";
import type { CacheEntry, ClientResult } from "../protocol/client_methods.ts";
import { LarderError } from "../protocol/errors.ts";
import { LIMITS } from "../protocol/limits.ts";
import type { Cache } from "./cache/cache.ts";
import type { Copy } from "./cache/copy.ts";
import type { Mesh } from "./mesh/mesh.ts";
import type { Session } from "./session/session.ts";

export interface CacheListingOptions {
  grant: Grant;
  cursor?: string;
  mesh: Mesh;
  sessions: Session[];
}

/** One page of the shared copies, oldest first, and after them the private ones, as far as `grant` may see them. */
export function listCache(cache: Cache, options: CacheListingOptions): ClientResult<"cache.list"> {
  const { grant, cursor = "shared:0", mesh, sessions } = options;
  const [, part, number] = /^(shared|private):(\d+)$/.exec(cursor) ?? [];
  if (!part) throw new LarderError("EINVAL", "that is not a cursor of this listing");
  function* rest(): Generator<{ entry: CacheEntry; cursor: string }> {
    for (const [copy, serial] of part === "shared" ? cache.copies.numbered() : []) {
      if (serial > Number(number)) yield { entry: describeCopy(copy, mesh), cursor: `shared:${serial}` };
    }
    const writers = sessions.filter((session) => session.dirty);
    for (let index = part === "shared" ? 0 : Number(number); index < writers.length; index++) {
      yield { entry: describePrivate(writers[index], mesh), cursor: `private:${index + 1}` };
    }
  }
  const page = { limit: cache.space.limit, used: cache.space.used, entries: [] as CacheEntry[] };
  let last = cursor;
  for (const { entry, cursor } of rest()) {
    if (!allows(grant, "read", entry.path)) continue;
    if (page.entries.length === LIMITS.pageEntries) return { ...page, cursor: last };
    page.entries.push(entry);
    last = cursor;
  }
  return page;
}

function describeCopy(copy: Copy, mesh: Mesh): CacheEntry {
  const { path, attributes: { version, size, mtime } } = copy.label;
  const { opens, cachedAt } = copy;
  return { path, version, size, mtime, opens, private: false, cachedAt, ...mesh.describe(copy) };
}

function describePrivate(session: Session, mesh: Mesh): CacheEntry {
  const { size, attributes: { version, mtime } } = session;
  return {
    ...{ path: session.path ?? session.openedAs, origin: mesh.ownOrigin, version, size, mtime },
    ...{ state: "valid", opens: 1, private: true, cachedAt: session.privateCopy!.cachedAt },
  };
}
