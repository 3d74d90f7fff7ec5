import { hashBytes } from "../../protocol/content.ts";
import { errnoOf, LarderError } from "../../protocol/errors.ts";
import { MiB } from "../../protocol/limits.ts";
import type { Log } from "../../protocol/log.ts";
import { Ranges } from "../../protocol/ranges.ts";
import type { Blob } from "../cache/blob.ts";
import type { Cache } from "../cache/cache.ts";
import { DELTA_MIN_BYTES } from "../cache/copies.ts";
import type { Copy, Label } from "../cache/copy.ts";
import { Download } from "./download.ts";
import { CopyReader, memoryReader, type Reader, streamReader } from "./readers.ts";
import type { VersionSource } from "./remote_version.ts";
import type { Basis } from "./seeding.ts";
import { ReadAheadBudget } from "./stream.ts";

/** A download goes on after its last reader has closed only if no more than this is left. */
const FINISH_UNREAD_BYTES = 64 * MiB;
/** How many may go on like that. Each takes a pin, and as much of the link as one that a reader is waiting for. */
const UNREAD_DOWNLOADS = 4;

export interface Arrival {
  /** Called at most once, if more bytes are needed. */
  source(): VersionSource;
  /** The start of the file, or all of it, if the open brought that. */
  first?: Uint8Array;
  /** Whether the path is known to have moved on from this version. */
  isOld?: boolean;
}

/** Gives sessions the content of versions: from a copy, from a download that they share, or else streamed. */
export class Downloads {
  /** Opens that found their content cached, and that did not. */
  hits = 0;
  misses = 0;
  /** File bytes that the cache and deltas kept off the link. */
  bytesSaved = 0;
  #cache: Cache;
  #log: Log;
  #active = new Map<Copy, Download>();
  #budget = new ReadAheadBudget();

  constructor(cache: Cache, log: Log) {
    this.#cache = cache;
    this.#log = log;
  }

  /** Whether `copy` can be read without a source being found for it. */
  isReady(copy: Copy): boolean {
    return copy.isComplete || this.#active.has(copy);
  }

  underWay(copy: Copy): Download | undefined {
    return this.#active.get(copy);
  }

  /** Opens a copy that is ready, or resumes its download from `source`. Undefined if it proves damaged. */
  async reuse(copy: Copy, source?: () => VersionSource): Promise<Reader | undefined> {
    const { copies } = this.#cache;
    const mayResume = source && !this.isReady(copy) && copy.blob.isIntact();
    copies.hold(copy);
    const download = mayResume ? this.#download(copy, { source }) : this.#active.get(copy);
    const reader = this.readerOf(copy, download);
    let isSound = false;
    try {
      isSound = download !== undefined || await copy.isSound();
    } finally {
      if (!isSound) {
        copies.drop(copy);
        reader[Symbol.dispose]();
      }
    }
    if (!isSound) return void this.#log("warn", "a damaged copy was dropped", { path: copy.label.path });
    this.hits++;
    this.bytesSaved += copy.label.attributes.size;
    return reader;
  }

  /** Starts to bring a version that is not cached. */
  fetch(label: Label, arrival: Arrival): Reader {
    const { size } = label.attributes;
    const { first, isOld } = arrival;
    this.misses++;
    if (size === 0 || first?.length === size) {
      const bytes = first ?? new Uint8Array();
      const copy = this.keep(label, bytes, { isOld });
      return copy ? this.readerOf(copy) : memoryReader(bytes);
    }
    const room = ifRoom(() => this.#roomFor(label, isOld));
    if (!room) return streamReader(arrival.source(), { size, first, budget: this.#budget });
    const copy = this.#cache.copies.add(room.blob, label, { arrived: new Ranges(), isOld });
    return this.readerOf(copy, this.#download(copy, { ...arrival, basis: room.basis }));
  }

  /** Verifies and caches a file that arrived whole. The copy, if there was room, is held for the caller. */
  keep(label: Label, bytes: Uint8Array, { isOld }: { isOld?: boolean } = {}): Copy | undefined {
    const hash = hashBytes(bytes);
    if (hash !== (label.attributes.hash ?? hash) || bytes.length !== label.attributes.size) {
      throw new LarderError("EIO", "the downloaded file does not match its hash");
    }
    const blob = ifRoom(() => {
      const blob = this.#cache.space.allocate(bytes.length);
      try {
        blob.write(0, bytes);
        return blob;
      } catch (error) {
        blob.delete();
        throw error;
      }
    });
    return blob && this.#cache.copies.add(blob, { ...label, attributes: { ...label.attributes, hash } }, { isOld });
  }

  /** Takes over the caller's hold on `copy`. */
  readerOf(copy: Copy, download?: Download): Reader {
    const closed = (): void => {
      if (!download?.remaining || copy.opens > 0) return;
      const unread = [...this.#active.keys()].filter(({ opens }) => opens === 0).length;
      if (download.remaining > FINISH_UNREAD_BYTES || unread > UNREAD_DOWNLOADS) this.#suspend(copy, download);
    };
    return new CopyReader(copy, { copies: this.#cache.copies, budget: this.#budget, download, closed });
  }

  /** Goes on with the downloads that lost their link. */
  resume(): void {
    for (const download of this.#active.values()) download.resume();
  }

  async close(): Promise<void> {
    await Promise.all([...this.#active].map(([copy, download]) => this.#suspend(copy, download)));
  }

  async #suspend(copy: Copy, download: Download): Promise<void> {
    download.cancel();
    await this.#cache.copies.checkpoint(copy).catch(() => {/* It has been deleted, or will be fetched again. */});
  }

  #download(copy: Copy, { source, first, basis }: Arrival & { basis?: Basis }): Download {
    const download = new Download(copy, {
      ...{ source: source(), first, basis, copies: this.#cache.copies, log: this.#log },
      saved: (bytes) => this.bytesSaved += bytes,
      ended: () => this.#active.delete(copy),
    });
    this.#active.set(copy, download);
    download.start();
    return download;
  }

  /** A blob for a new version, and the older copy to seed it from. */
  #roomFor({ origin, path, attributes: { size } }: Label, isOld = false): { blob: Blob; basis?: Basis } {
    const { space, copies } = this.#cache;
    const older = copies.latestComplete(origin, path);
    if (!older || Math.min(older.blob.size, size) < DELTA_MIN_BYTES) return { blob: space.allocate(size) };
    const olderSize = older.blob.size;
    const isSpare = older.holders === 0 && older.standing === "superseded";
    if (!space.couldFit(size) || (isOld && !space.isFree(size))) return { blob: space.allocate(size) };
    copies.hold(older);
    try {
      if (!isSpare || space.isFree(size)) {
        const basis = { blob: older.blob, size: olderSize, [Symbol.dispose]: () => copies.release(older) };
        return { blob: space.allocate(size), basis };
      }
      // The superseded copy is first in line for eviction, so the new version takes its place, bytes and all.
      if (size > olderSize) older.blob.resize(size);
      const blob = copies.takeBlob(older);
      return { blob, basis: { blob, size: olderSize, [Symbol.dispose]: () => {} } };
    } catch (error) {
      if (isSpare) copies.drop(older);
      copies.release(older);
      throw error;
    }
  }
}

function ifRoom<T>(allocate: () => T): T | undefined {
  try {
    return allocate();
  } catch (error) {
    if (errnoOf(error) === "ENOSPC" || errnoOf(error) === "EFBIG") return undefined;
    throw error;
  }
}
