import { join } from "node:path";
import type { ByteSource } from "../../protocol/content.ts";
import { DiskFile, flushPath } from "../../protocol/disk_file.ts";
import { type Errno, errnoOf, LarderError } from "../../protocol/errors.ts";

const NAME = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}\.larder$/;
/** The errors of the cache's disk that mean the same to a client. */
const SHORTAGES: (Errno | undefined)[] = ["ENOSPC", "EFBIG", "EMFILE"];

/** Whether Larder made the file with this name. It leaves every other file alone. */
export function isBlobName(name: string): boolean {
  return NAME.test(name);
}

export function newBlobName(): string {
  return `${crypto.randomUUID()}.larder`;
}

/** What a blob needs of the ledger that counts it. */
export interface Ledger {
  readonly directory: string;
  /** Counts `bytes` more (or fewer), evicting to make room. Throws ENOSPC, and evicts nothing, if they can't fit. */
  charge(bytes: number): void;
  /** Stops counting a blob that has been deleted. */
  discharge(bytes: number): void;
  /** Evicts one copy because the disk itself is full. False if there is none. */
  relieve(): boolean;
}

/** One file under `data/`. It is never longer than `size`, which the ledger has counted beforehand. */
export class Blob implements ByteSource {
  #ledger: Ledger;
  #name: string;
  #size: number;
  #file?: DiskFile;
  #deleted = false;

  /** `size` has been charged already. */
  constructor(ledger: Ledger, name: string, size: number) {
    this.#ledger = ledger;
    this.#name = name;
    this.#size = size;
  }

  get name(): string {
    return this.#name;
  }

  get size(): number {
    return this.#size;
  }

  /** Opens the file, and tells whether it is still there and of the right length. */
  isIntact(): boolean {
    try {
      return this.#open().size === this.#size;
    } catch (error) {
      if (error instanceof LarderError && errnoOf(error.cause) === "ENOENT") return false;
      throw error;
    }
  }

  create(): void {
    this.#file = this.#onDisk(() =>
      byName(() => new DiskFile(this.#path, { read: true, write: true, createNew: true, mode: 0o600 }))
    );
    if (this.#size > 0) this.#file.truncate(this.#size);
  }

  read(offset: number, length: number): Uint8Array {
    return this.#open().read(offset, Math.max(0, Math.min(length, this.#size - offset)));
  }

  /** Grows the blob if need be. If that fails, it keeps its length. */
  write(offset: number, bytes: Uint8Array): void {
    const before = this.#size;
    const end = offset + bytes.length;
    if (end > before) {
      this.#ledger.charge(end - before);
      this.#size = end;
    }
    try {
      // The part that needs new disk blocks goes first, so that a full disk leaves the earlier bytes as they were.
      const split = Math.max(0, Math.min(bytes.length, before - offset));
      if (split < bytes.length) this.#onDisk(() => this.#open().write(offset + split, bytes.subarray(split)));
      if (split > 0) this.#onDisk(() => this.#open().write(offset, bytes.subarray(0, split)));
    } catch (error) {
      if (end > before) this.resize(before);
      throw error;
    }
  }

  resize(size: number): void {
    const growth = size - this.#size;
    if (growth > 0) this.#ledger.charge(growth);
    try {
      this.#open().truncate(size);
    } catch (error) {
      if (growth > 0) this.#ledger.charge(-growth);
      throw error;
    }
    if (growth < 0) this.#ledger.charge(growth);
    this.#size = size;
  }

  /**
   * Takes the content of `source`, which has the same size. The kernel copies it, or shares its blocks. False if
   * another program has deleted or resized its file.
   */
  async copyFrom(source: Blob): Promise<boolean> {
    if (!source.isIntact()) return false;
    this.rest();
    for (;;) {
      try {
        await Deno.copyFile(source.#path, this.#path);
        return this.isIntact();
      } catch (error) {
        if (errnoOf(error) === "ENOENT") return false;
        if (errnoOf(error) !== "ENOSPC" || !this.#ledger.relieve()) throw error;
      }
    }
  }

  /** Gives it a new name before its content changes, so that no row of the index can vouch for it any more. */
  rename(): void {
    const name = newBlobName();
    byName(() => Deno.renameSync(this.#path, join(this.#ledger.directory, name)));
    this.#name = name;
  }

  flush(): Promise<void> {
    return flushPath(this.#path);
  }

  /** Gives up its descriptor until it is next used. */
  rest(): void {
    this.#file?.close();
    this.#file = undefined;
  }

  delete(): void {
    if (this.#deleted) return;
    this.#deleted = true;
    this.rest();
    try {
      Deno.removeSync(this.#path);
    } catch (error) {
      // A file that can't be deleted still takes its space, so it stays counted.
      if (errnoOf(error) !== "ENOENT") return;
    }
    this.#ledger.discharge(this.#size);
  }

  get #path(): string {
    return join(this.#ledger.directory, this.#name);
  }

  #open(): DiskFile {
    return this.#file ??= byName(() => new DiskFile(this.#path, { read: true, write: true }));
  }

  #onDisk<T>(step: () => T): T {
    for (;;) {
      try {
        return step();
      } catch (error) {
        if (errnoOf(error) !== "ENOSPC" || !this.#ledger.relieve()) throw error;
      }
    }
  }
}

/** Runs a step that looks up a name in the cache. A client would take its ENOENT or EACCES to be about its own file. */
function byName<T>(step: () => T): T {
  try {
    return step();
  } catch (cause) {
    const errno = errnoOf(cause);
    if (SHORTAGES.includes(errno)) throw cause;
    throw new LarderError("EIO", `a file in the proxy's cache can't be used (${errno ?? "EIO"})`, { cause });
  }
}
