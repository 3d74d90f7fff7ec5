import { flushPath } from "../../protocol/disk_file.ts";
import { LarderError, messageOf } from "../../protocol/errors.ts";
import { LIMITS } from "../../protocol/limits.ts";
import type { Log } from "../../protocol/log.ts";
import type { Blob } from "./blob.ts";
import type { CacheIndex, UnsentRow } from "./cache_index.ts";

/** Bytes that a client closed, and where they were going. */
export interface Parcel {
  blob: Blob;
  store: string;
  path: string;
  baseVersion: number;
  mtime?: number;
  permissions?: number;
  createPermissions?: number;
}

/** A parcel that the server has not acknowledged. */
export interface Unsent extends Parcel {
  /** Ids rise with time, so they order the list. */
  id: string;
  reason: string;
  /** Known once the first upload has read it through. */
  hash?: string;
  /** Whether an upload is under way. */
  sending: boolean;
  /** Sessions that are reading it. */
  readers: number;
}

const INTERRUPTED = "the proxy stopped during the upload";

/** The closes that are under way or have failed. Their bytes are never evicted, and they survive restarts. */
export class UnsentList {
  #index: CacheIndex;
  #directory: string;
  #log: Log;
  #entries = new Map<string, Unsent>();

  constructor(index: CacheIndex, { directory, log }: { directory: string; log: Log }) {
    this.#index = index;
    this.#directory = directory;
    this.#log = log;
  }

  /** The entries whose close has failed, oldest first. */
  failed(): Unsent[] {
    return [...this.#entries.values()].filter((entry) => !entry.sending);
  }

  get(id: string): Unsent | undefined {
    return this.#entries.get(id);
  }

  /** Takes an entry from the index at the start. */
  restore(row: UnsentRow, blob: Blob): void {
    const { id, store, path, baseVersion, reason } = row;
    this.#entries.set(id, {
      ...{ id, blob, store, path, baseVersion, reason, sending: false, readers: 0 },
      hash: row.hash ?? undefined,
      mtime: row.mtime ?? undefined,
      permissions: row.permissions ?? undefined,
      createPermissions: row.createPermissions ?? undefined,
    });
  }

  /** Throws if `record` would pass the limit. */
  demandRoom(): void {
    if (this.#entries.size < LIMITS.unsentEntries) return;
    throw new LarderError(
      "ENOSPC",
      `${LIMITS.unsentEntries} files are unsent; retry or discard some, then close again`,
    );
  }

  /** Records a parcel before its upload starts. */
  record(parcel: Parcel): Unsent {
    const id = Date.now().toString(36) + crypto.getRandomValues(new Uint8Array(5)).toHex();
    const entry = { ...parcel, id, reason: INTERRUPTED, sending: true, readers: 0 };
    this.#entries.set(id, entry);
    this.#tryToWrite(entry);
    return entry;
  }

  /** Records an entry's hash. Its bytes are not flushed yet, so a retry after a power cut needs it to trust them. */
  vouch(entry: Unsent, hash: string): void {
    entry.hash = hash;
    this.#tryToWrite(entry);
  }

  /** Keeps an entry whose upload failed, and makes it survive a power cut. */
  async keep(entry: Unsent, reason: string): Promise<void> {
    entry.reason = reason;
    try {
      await Promise.all([entry.blob.flush(), flushPath(this.#directory)]);
      this.#write(entry);
      await this.#index.flush();
    } catch (error) {
      this.#log("error", "an unsent file may not survive a restart", { path: entry.path, error: messageOf(error) });
    }
    entry.sending = false;
    entry.blob.rest();
    this.#log("warn", "a file is unsent", { id: entry.id, path: entry.path, reason });
  }

  /** Takes an entry off the list. Its blob is now the caller's. */
  remove(entry: Unsent): void {
    this.#entries.delete(entry.id);
    try {
      this.#index.unsent.delete(entry.id);
    } catch (error) {
      this.#log("warn", "an unsent file's record could not be deleted", { id: entry.id, error: messageOf(error) });
    }
  }

  /** On a full disk the upload is the best hope for these bytes, so it goes ahead. */
  #tryToWrite(entry: Unsent): void {
    try {
      this.#write(entry);
    } catch (error) {
      this.#log("warn", "an upload could not be recorded", { path: entry.path, error: messageOf(error) });
    }
  }

  #write(entry: Unsent): void {
    const { id, store, path, baseVersion, reason } = entry;
    this.#index.unsent.put({
      ...{ id, store, path, baseVersion, reason, blob: entry.blob.name },
      hash: entry.hash ?? null,
      mtime: entry.mtime ?? null,
      permissions: entry.permissions ?? null,
      createPermissions: entry.createPermissions ?? null,
    });
  }
}
