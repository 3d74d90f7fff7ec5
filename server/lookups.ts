import { Buffer } from "node:buffer";
import { nextTurn } from "../protocol/clock.ts";
import { type Errno, toLarderError } from "../protocol/errors.ts";
import { LIMITS, MiB } from "../protocol/limits.ts";
import { joinPath } from "../protocol/paths.ts";
import type { Call } from "../protocol/rpc/methods.ts";
import type { Attributes, Entry } from "../protocol/schemas.ts";
import type { Lookup, ServerParams, ServerResult } from "../protocol/server_methods.ts";
import type { Scope } from "./scope.ts";
import type { Store } from "./store/store.ts";

/** About what one entry takes in an answer, without its name and target. */
export const ENTRY_BYTES = 200;
/** Long names and targets could make a listing outgrow a frame, so it is also bounded by its size. */
const LISTING_BYTES = 3 * MiB;
/** How many lookups of one batch run side by side. */
const LOOKUPS_AT_ONCE = 32;
/** These say that the store failed, and nothing about the path. */
const FAULTS: Errno[] = ["EIO", "EHOSTUNREACH", "EMFILE", "ENOSPC", "EAGAIN"];

interface Page {
  entries: Entry[];
  more: boolean;
  bytes: number;
}

/** Answers one request about names and attributes. */
export class Lookups {
  #store: Store;
  #scope: Scope;

  constructor(store: Store, scope: Scope) {
    this.#store = store;
    this.#scope = scope;
  }

  lookup(path: string, { follow }: { follow: boolean }): Promise<Lookup> {
    return this.#scope.resolve(path, (path) => this.#store.lookup(path, { follow }));
  }

  async validate({ copies }: ServerParams<"store.validate">, call: Call): Promise<ServerResult<"store.validate">> {
    await call.reserve(copies.length * ENTRY_BYTES);
    const attributes: (Attributes | null)[] = [];
    for (let start = 0; start < copies.length; start += LOOKUPS_AT_ONCE) {
      if (start > 0) await nextTurn();
      const some = copies.slice(start, start + LOOKUPS_AT_ONCE);
      attributes.push(...await Promise.all(some.map((copy) => this.#validate(copy).catch(nullUnlessFault))));
    }
    return { attributes };
  }

  async list(params: ServerParams<"store.list">, call: Call): Promise<ServerResult<"store.list">> {
    const { path, cursor, descend = 0 } = params;
    await call.reserve(Math.max(LIMITS.pageEntries, descend) * ENTRY_BYTES);
    const found = await this.lookup(path, { follow: true });
    if (found.attributes?.kind !== "directory") return { ...found, entries: [] };
    const page = await this.#page(found.path, { after: cursor, limit: LIMITS.pageEntries, room: LISTING_BYTES });
    return {
      ...found,
      entries: page.entries,
      cursor: page.more ? page.entries.at(-1)?.name : undefined,
      below: descend > 0 ? await this.#below(found.path, page, descend) : undefined,
    };
  }

  async history({ path, cursor }: ServerParams<"store.history">, call: Call): Promise<ServerResult<"store.history">> {
    await call.reserve(LIMITS.pageEntries * ENTRY_BYTES);
    const found = await this.lookup(path, { follow: true });
    return await this.#store.history(found.path, { cursor, limit: LIMITS.pageEntries });
  }

  async #validate(copy: { path: string; version: number }): Promise<Attributes | null> {
    const path = this.#scope.admit("read", copy.path);
    const unhold = this.#scope.hold("path", path);
    let attributes: Attributes | undefined;
    try {
      const found = await this.#store.lookup(path, { follow: false });
      if (found.path === path && !found.via?.length) attributes = found.attributes;
      return attributes ?? null;
    } finally {
      if (attributes?.version !== copy.version) unhold();
    }
  }

  /** Reads one page, and holds it if it is the whole directory. */
  async #page(path: string, { after, limit, room }: { after?: string; limit: number; room: number }): Promise<Page> {
    const unhold = after === undefined ? this.#scope.hold("listing", path) : undefined;
    const { entries, more } = await this.#store.list(path, { after, limit });
    let bytes = Buffer.byteLength(JSON.stringify(path));
    const fitting = entries.filter(({ name, target = "" }) => {
      bytes += ENTRY_BYTES + Buffer.byteLength(JSON.stringify(name + target));
      return bytes <= room;
    });
    const page = { entries: fitting, more: more || fitting.length < entries.length, bytes };
    if (page.more) unhold?.();
    return page;
  }

  /** Whole listings of subdirectories, breadth first. What is read and left out counts too, which bounds the work. */
  async #below(path: string, top: Page, descend: number): Promise<{ path: string; entries: Entry[] }[]> {
    const below = [];
    const queue = directoriesIn(path, top.entries);
    let left = descend - top.entries.length;
    let room = LISTING_BYTES - top.bytes;
    for (const [index, path] of queue.entries()) {
      if (left <= 0 || room <= 0) break;
      if (index % LOOKUPS_AT_ONCE === LOOKUPS_AT_ONCE - 1) await nextTurn();
      const page = await this.#page(path, { limit: Math.min(left, LIMITS.pageEntries), room }).catch(nullUnlessFault);
      left -= page?.entries.length || 1;
      room -= page?.bytes ?? 0;
      if (!page || page.more) continue;
      below.push({ path, entries: page.entries });
      queue.push(...directoriesIn(path, page.entries));
    }
    return below;
  }
}

function directoriesIn(path: string, entries: Entry[]): string[] {
  return entries.filter(({ kind }) => kind === "directory").map(({ name }) => joinPath(path, name));
}

/** For one item among many, which is left out if it is gone or may not be read. */
export function nullUnlessFault(error: unknown): null {
  if (FAULTS.includes(toLarderError(error).errno)) throw error;
  return null;
}
