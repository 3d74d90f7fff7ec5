import { createHash } from "node:crypto";
import { rmSync } from "node:fs";
import { join } from "node:path";
import { LRUCache } from "lru-cache";
import { DiskFile } from "../../../protocol/disk_file.ts";
import { LarderError, toLarderError } from "../../../protocol/errors.ts";
import type { Backend } from "./backend.ts";
import { Budget } from "./budget.ts";
import { hashOf, keyOf } from "./objects.ts";

/** How many objects are fetched ahead of a reader that goes through a file in order. */
const READ_AHEAD = 2;

/** The bucket answers, but not with the bytes that it was given. */
export class BadObject extends LarderError {
  readonly object: string;

  constructor(object: string, fault: "lost" | "damaged") {
    super("EIO", `the S3 service has ${fault} the object ${object}`);
    this.object = object;
  }
}

/**
 * Serves small reads from whole objects, each fetched with one request and checked against its hash. They are kept
 * on disk rather than in memory, so that there is room for the current object of each of many downloads.
 */
export class ObjectCache implements AsyncDisposable {
  #backend: Backend;
  #directory: string;
  #sizes: LRUCache<string, number>;
  #arriving = new Map<string, Promise<void>>();
  #requests: Budget;

  constructor(backend: Backend, directory: string) {
    this.#backend = backend;
    this.#directory = directory;
    this.#requests = new Budget(backend.limits.transfers);
    this.#sizes = new LRUCache({
      max: backend.limits.objectCacheEntries,
      maxSize: backend.limits.objectCacheBytes,
      sizeCalculation: (size) => size,
      dispose: (_, name) => rmSync(join(directory, name), { force: true }),
    });
  }

  /** Reads the file of `size` bytes that these objects make up. */
  reader(names: readonly string[], size: number): (offset: number, length: number) => Promise<Uint8Array> {
    const { objectBytes } = this.#backend.limits;
    let current = -1;
    let readThere = 0;
    return async (offset, length) => {
      const bytes = new Uint8Array(Math.max(0, Math.min(length, size - offset)));
      for (let filled = 0; filled < bytes.length;) {
        const index = Math.floor((offset + filled) / objectBytes);
        const start = (offset + filled) % objectBytes;
        const part = bytes.subarray(filled, filled + objectBytes - start);
        readThere = part.length + (index === current ? readThere : 0);
        current = index;
        // A reader that only samples a file never gets this far into one object.
        if (readThere > objectBytes / 8) this.#prefetch(names.slice(index + 1, index + 1 + READ_AHEAD));
        await this.#readInto(part, { name: names[index], start }).catch((error) => {
          throw toLarderError(error);
        });
        filled += part.length;
      }
      return bytes;
    };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.allSettled(this.#arriving.values());
  }

  async #readInto(bytes: Uint8Array, { name, start }: { name: string; start: number }): Promise<void> {
    while (this.#sizes.get(name) === undefined) await this.#fetch(name);
    using file = new DiskFile(join(this.#directory, name));
    if (file.readInto(start, bytes) < bytes.length) {
      throw new LarderError("EIO", "an object is shorter than it should be");
    }
  }

  #prefetch(names: string[]): void {
    for (const name of names) {
      // The read that needs the object will report the failure.
      if (!this.#sizes.has(name) && !this.#arriving.has(name)) this.#fetch(name).catch(() => {});
    }
  }

  #fetch(name: string): Promise<void> {
    let arrival = this.#arriving.get(name);
    if (!arrival) {
      arrival = this.#requests.spend(1, () => this.#download(name)).finally(() => this.#arriving.delete(name));
      this.#arriving.set(name, arrival);
    }
    return arrival;
  }

  async #download(name: string): Promise<void> {
    const path = join(this.#directory, name);
    try {
      const found = await this.#backend.bucket.get(keyOf(name), async (body) => {
        using file = new DiskFile(path, { write: true, create: true, truncate: true });
        const hash = createHash("sha256");
        let size = 0;
        for await (const chunk of body) {
          file.write(size, chunk);
          hash.update(chunk);
          size += chunk.length;
          if (size > this.#backend.limits.objectBytes) break;
        }
        return { size, hash: hash.digest("hex") };
      });
      if (!found) throw new BadObject(name, "lost");
      if (found.hash !== hashOf(name)) throw new BadObject(name, "damaged");
      this.#sizes.set(name, found.size);
    } catch (error) {
      rmSync(path, { force: true });
      throw error;
    }
  }
}
