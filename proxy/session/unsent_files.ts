import { allows, demand } from "../../protocol/access.ts";
import type { ClientParams, ClientResult, Published } from "../../protocol/client_methods.ts";
import { LarderError } from "../../protocol/errors.ts";
import { LIMITS } from "../../protocol/limits.ts";
import { normalisePath } from "../../protocol/paths.ts";
import type { Cache } from "../cache/cache.ts";
import type { Space } from "../cache/space.ts";
import type { Unsent, UnsentList } from "../cache/unsent.ts";
import type { Asker } from "../namespace.ts";
import type { Origin } from "../origin.ts";
import type { SessionStart } from "./session.ts";

/** The unsent list as one client may see it: only the entries whose paths it may write. */
export class UnsentFiles {
  #origin: Origin;
  #list: UnsentList;
  #space: Space;
  #asker: Asker;
  #retries = new Set<Promise<unknown>>();
  #closed = false;

  constructor({ origin, cache, asker }: { origin: Origin; cache: Cache; asker: Asker }) {
    this.#origin = origin;
    this.#list = cache.unsent;
    this.#space = cache.space;
    this.#asker = asker;
  }

  list(cursor = ""): ClientResult<"unsent.list"> {
    const visible = this.#list.failed().filter((entry) => entry.id > cursor && this.#maySee(entry));
    const entries = visible.sort((a, b) => a.id < b.id ? -1 : 1).slice(0, LIMITS.pageEntries)
      .map(({ id, path, blob, baseVersion, reason }) => ({ id, path, size: blob.size, baseVersion, reason }));
    return { entries, cursor: visible.length > entries.length ? entries.at(-1)!.id : undefined };
  }

  open(id: string): SessionStart {
    const entry = this.#find(id);
    const { blob, store, path, baseVersion: version, mtime = 0, permissions = 0o644 } = entry;
    entry.readers++;
    return {
      ...{ store, path, attributes: { kind: "file", size: blob.size, version, mtime, permissions } },
      reader: {
        read: (offset, length) => blob.read(offset, length),
        whole: () => Promise.resolve(undefined),
        [Symbol.dispose]: () => {
          if (--entry.readers === 0) blob.rest();
        },
      },
    };
  }

  async retry({ id, path: spelled, ifVersion }: ClientParams<"unsent.retry">): Promise<Published> {
    const entry = this.#findIdle(id);
    const path = spelled === undefined ? entry.path : normalisePath(spelled);
    demand(this.#asker.grant, "write", path);
    const isElsewhere = path !== entry.path;
    // Only a caller that names the destination afresh may send it to another store than the one that it came from.
    const toAnyStore = isElsewhere || ifVersion !== undefined;
    const publishing = this.#origin.publisher.publish(entry, {
      ...this.#asker,
      ifVersion: ifVersion ?? (isElsewhere ? 0 : entry.baseVersion),
      retry: { path, toAnyStore },
    });
    this.#retries.add(publishing);
    const { version, overwrote, reader } = await publishing.finally(() => this.#retries.delete(publishing));
    reader[Symbol.dispose]();
    // After a start with a smaller size, it may have been kept past the limit only because it was unsent.
    this.#space.trim();
    return { version, overwrote };
  }

  discard(id: string): void {
    const entry = this.#findIdle(id);
    this.#list.remove(entry);
    entry.blob.delete();
  }

  /** Waits for this client's retries, and refuses more: the cache may be another process's in a moment. */
  async close(): Promise<void> {
    this.#closed = true;
    await Promise.allSettled(this.#retries);
  }

  #maySee(entry: Unsent): boolean {
    return allows(this.#asker.grant, "write", entry.path);
  }

  #find(id: string): Unsent {
    if (this.#closed) throw new LarderError("ECANCELED", "the client has disconnected");
    const entry = this.#list.get(id);
    if (!entry || !this.#maySee(entry)) throw new LarderError("ENOENT", "no such unsent file");
    if (entry.sending) throw new LarderError("EBUSY", "it is being sent");
    return entry;
  }

  #findIdle(id: string): Unsent {
    const entry = this.#find(id);
    if (entry.readers > 0) throw new LarderError("EBUSY", "it is open; close it first");
    return entry;
  }
}
