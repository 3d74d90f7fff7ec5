import { join } from "node:path";
import { type Clock, systemClock } from "../../protocol/clock.ts";
import { lockDirectory } from "../../protocol/directory_lock.ts";
import { LarderError, messageOf } from "../../protocol/errors.ts";
import { type Log, silentLog } from "../../protocol/log.ts";
import { type Blob, isBlobName } from "./blob.ts";
import { CacheIndex } from "./cache_index.ts";
import { Copies } from "./copies.ts";
import type { Copy } from "./copy.ts";
import { CopyRows } from "./copy_rows.ts";
import { OriginTtrs } from "./origin_ttrs.ts";
import { Space } from "./space.ts";
import { UnsentList } from "./unsent.ts";

export const INDEX_NAME = "index.sqlite";
export const DATA_NAME = "data";

export interface CacheOptions {
  limit: number;
  clock?: Clock;
  log?: Log;
}

/** The cache's index can't be read. */
export class DamagedIndex extends LarderError {
  constructor(cause: unknown) {
    super("EIO", `the cache's index is damaged (${messageOf(cause)}); "larder check --repair" starts a new one`);
  }
}

/** A cache directory: `data/` holds all file content, and `index.sqlite` says what it is. */
export class Cache implements Disposable {
  readonly space: Space;
  readonly copies: Copies;
  readonly unsent: UnsentList;
  readonly ttrs: OriginTtrs;
  /** The paths of unsent files whose bytes were not there at the start. */
  readonly lost: string[] = [];
  #resources: DisposableStack;

  private constructor(directory: string, resources: DisposableStack, options: CacheOptions) {
    const { limit, clock = systemClock, log = silentLog } = options;
    this.#resources = resources;
    this.space = new Space(join(directory, DATA_NAME), limit);
    const { index, copyRows, unsentRows, originRows } = readIndex(join(directory, INDEX_NAME), resources);
    const rows = resources.adopt(new CopyRows(index, log), (rows) => rows.close());
    const blobs = this.#survey(log);
    const claim = (name: string): Blob | undefined => {
      const blob = blobs.get(name);
      blobs.delete(name);
      return blob;
    };

    this.unsent = new UnsentList(index, { directory: this.space.directory, log });
    for (const row of unsentRows) {
      const blob = claim(row.blob);
      if (blob) this.unsent.restore(row, blob);
      else {
        log("error", "the bytes of an unsent file are missing from the cache", { path: row.path });
        this.lost.push(row.path);
        index.unsent.delete(row.id);
      }
    }
    const found: Copy[] = [];
    rows.together(() => {
      for (const row of copyRows) {
        if (blobs.get(row.blob)?.size === row.size) found.push(CopyRows.toCopy(row, claim(row.blob)!));
        else index.copies.delete(row.blob);
      }
    });
    // What is left belonged to sessions and downloads that a crash cut short.
    for (const blob of blobs.values()) blob.delete();
    this.space.evictable = this.copies = new Copies(rows, { clock, found });
    const origins = new Set(this.copies.origins());
    rows.together(() => {
      this.space.trim();
      for (const { origin } of originRows) if (!origins.has(origin)) index.origins.delete(origin);
    });
    this.ttrs = new OriginTtrs(index, { rows: originRows.filter(({ origin }) => origins.has(origin)), log });
    if (this.space.used > limit) log("warn", "files that can't be evicted exceed the cache's size", { limit });
  }

  /** Opens the cache in `directory`, making it if need be. Only one process can have it open. */
  static async open(directory: string, options: CacheOptions): Promise<Cache> {
    const resources = new DisposableStack();
    try {
      await Deno.mkdir(join(directory, DATA_NAME), { recursive: true, mode: 0o700 });
      resources.use(await lockDirectory(directory, "the cache"));
      return new Cache(directory, resources, options);
    } catch (error) {
      resources.dispose();
      throw error instanceof LarderError ? error : new LarderError("EIO", `cannot open the cache: ${messageOf(error)}`);
    }
  }

  [Symbol.dispose](): void {
    this.#resources.dispose();
  }

  /** Counts everything under `data/`, and returns the files that are Larder's own. */
  #survey(log: Log): Map<string, Blob> {
    const blobs = new Map<string, Blob>();
    for (const { name, isFile } of Deno.readDirSync(this.space.directory)) {
      const blob = this.space.adopt(name, sizeOfTree(join(this.space.directory, name)));
      if (isFile && isBlobName(name)) blobs.set(name, blob);
      else log("warn", "a file in the cache is not Larder's; it stays, and counts against the size", { name });
    }
    return blobs;
  }
}

interface IndexContents {
  index: CacheIndex;
  copyRows: ReturnType<CacheIndex["copies"]["all"]>;
  unsentRows: ReturnType<CacheIndex["unsent"]["all"]>;
  originRows: ReturnType<CacheIndex["origins"]["all"]>;
}

function readIndex(path: string, resources: DisposableStack): IndexContents {
  try {
    const index = resources.use(new CacheIndex(path));
    return { index, copyRows: index.copies.all(), unsentRows: index.unsent.all(), originRows: index.origins.all() };
  } catch (error) {
    throw /malformed|not a database/.test(messageOf(error)) ? new DamagedIndex(error) : error;
  }
}

function sizeOfTree(path: string): number {
  const { isDirectory, size } = Deno.lstatSync(path);
  if (!isDirectory) return size;
  return [...Deno.readDirSync(path)].reduce((sum, { name }) => sum + sizeOfTree(join(path, name)), 0);
}
