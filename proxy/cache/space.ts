import { LarderError } from "../../protocol/errors.ts";
import { LIMITS } from "../../protocol/limits.ts";
import { formatSize } from "../../protocol/units.ts";
import { Blob, type Ledger, newBlobName } from "./blob.ts";

/** The closed copies, which may be deleted to make room. */
export interface Evictable {
  readonly evictableBytes: number;
  /** Deletes the copy that is next in line. False if there is none. */
  evictOne(): boolean;
}

/** The ledger of `data/`. Bytes are counted before they are written and until they are deleted: that is the limit. */
export class Space implements Ledger {
  readonly directory: string;
  readonly limit: number;
  readonly maxEntries: number;
  evictable: Evictable = { evictableBytes: 0, evictOne: () => false };
  #used = 0;
  #entries = 0;

  constructor(directory: string, limit: number) {
    this.directory = directory;
    this.limit = limit;
    const proportional = Math.floor(limit / LIMITS.cacheBytesPerEntry);
    this.maxEntries = Math.min(LIMITS.cacheEntries, Math.max(LIMITS.minCacheEntries, proportional));
  }

  get used(): number {
    return this.#used;
  }

  get entries(): number {
    return this.#entries;
  }

  /** Whether a new blob of `bytes` fits without evicting anything. */
  isFree(bytes: number): boolean {
    return this.#used + bytes <= this.limit && this.#entries < this.maxEntries;
  }

  /** Whether `bytes` more fit once every closed copy is evicted. */
  couldFit(bytes: number): boolean {
    return this.#used - this.evictable.evictableBytes + bytes <= this.limit;
  }

  /** A new blob of `size` zeros. */
  allocate(size: number): Blob {
    this.#demandRoom(size);
    while (this.#entries >= this.maxEntries) {
      if (this.evictable.evictOne()) continue;
      throw new LarderError("ENOSPC", `open and unsent files take all ${this.maxEntries} entries of the cache`);
    }
    this.charge(size);
    this.#entries++;
    const blob = new Blob(this, newBlobName(), size);
    try {
      blob.create();
    } catch (error) {
      blob.delete();
      throw error;
    }
    return blob;
  }

  /** Counts a file that was there at the start, whether or not it fits. */
  adopt(name: string, size: number): Blob {
    this.#used += size;
    this.#entries++;
    return new Blob(this, name, size);
  }

  /** Evicts until the limits hold, as they may not after a start with a smaller size. */
  trim(): void {
    while ((this.#used > this.limit || this.#entries > this.maxEntries) && this.evictable.evictOne());
  }

  charge(bytes: number): void {
    while (bytes > 0 && this.#used + bytes > this.limit) {
      this.#demandRoom(bytes);
      this.evictable.evictOne();
    }
    this.#used += bytes;
  }

  discharge(bytes: number): void {
    this.#used -= bytes;
    this.#entries--;
  }

  relieve(): boolean {
    return this.evictable.evictOne();
  }

  #demandRoom(bytes: number): void {
    if (bytes === 0 || this.couldFit(bytes)) return;
    const held = `${formatSize(this.#used - this.evictable.evictableBytes)} of ${formatSize(this.limit)}`;
    throw new LarderError(
      "ENOSPC",
      `the cache needs ${formatSize(bytes)} more, and open and unsent files hold ${held}`,
    );
  }
}
