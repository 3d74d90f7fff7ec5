import { LarderError } from "../../protocol/errors.ts";
import type { Copies } from "../cache/copies.ts";
import type { Copy } from "../cache/copy.ts";
import type { Download } from "./download.ts";
import type { VersionSource } from "./remote_version.ts";
import { type ReadAheadBudget, Stream, type StreamOptions } from "./stream.ts";

/** The bytes of the version that a session opened. They never change. */
export interface Reader extends Disposable {
  /** The range must lie within the file, and not be empty. The bytes are the caller's. */
  read(offset: number, length: number): Uint8Array | Promise<Uint8Array>;
  /** Waits until all of it is cached, and returns the copy. Undefined if it is not being cached. */
  whole(): Promise<Copy | undefined>;
}

export interface CopyReaderOptions {
  copies: Copies;
  budget: ReadAheadBudget;
  /** For an incomplete copy. */
  download?: Download;
  /** Called after the session has let go of the copy. */
  closed?(): void;
}

/** Reads a copy, waiting for ranges that are still on their way. */
export class CopyReader implements Reader {
  #copy: Copy;
  #options: CopyReaderOptions;
  #bypass?: Stream;

  /** Takes over the caller's hold on `copy`. */
  constructor(copy: Copy, options: CopyReaderOptions) {
    this.#copy = copy;
    this.#options = options;
    options.copies.open(copy);
  }

  async read(offset: number, length: number): Promise<Uint8Array> {
    const { download, budget } = this.#options;
    if (download && !this.#copy.isComplete && !await download.waitFor(offset, offset + length)) {
      this.#bypass ??= new Stream(download.source, { size: this.#copy.label.attributes.size, budget });
      try {
        return await this.#bypass.read(offset, length);
      } catch (error) {
        // A download that has finished meanwhile has let go of its source.
        if (!this.#copy.isComplete) throw error;
      }
    }
    const bytes = this.#copy.blob.read(offset, length);
    if (bytes.length === length) return bytes;
    this.#options.copies.drop(this.#copy);
    throw new LarderError("EIO", "the cached copy was cut short by another program; open the file again");
  }

  async whole(): Promise<Copy> {
    if (!this.#copy.isComplete) await this.#options.download?.whole();
    return this.#copy;
  }

  [Symbol.dispose](): void {
    this.#bypass?.[Symbol.dispose]();
    this.#options.copies.close(this.#copy);
    this.#options.closed?.();
  }
}

/** Reads a version that the cache has no room for, straight from its source. */
export function streamReader(source: VersionSource, options: StreamOptions): Reader {
  const stream = new Stream(source, options);
  return {
    read: (offset, length) => stream.read(offset, length),
    whole: () => Promise.resolve(undefined),
    [Symbol.dispose]: () => {
      stream[Symbol.dispose]();
      source[Symbol.dispose]();
    },
  };
}

/** Reads a small file that arrived whole and that the cache has no room for. */
export function memoryReader(bytes: Uint8Array): Reader {
  return {
    read: (offset, length) => new Uint8Array(bytes.subarray(offset, offset + length)),
    whole: () => Promise.resolve(undefined),
    [Symbol.dispose]: () => {},
  };
}
