import { Buffer } from "node:buffer";
import { randomBytes } from "node:crypto";
import { hashBytes } from "../../../protocol/content.ts";
import { DiskFile } from "../../../protocol/disk_file.ts";
import { LarderError } from "../../../protocol/errors.ts";
import { LIMITS } from "../../../protocol/limits.ts";
import type { Backend } from "./backend.ts";
import { Budget } from "./budget.ts";

export const OBJECTS = "objects/";
export const keyOf = (name: string): string => OBJECTS + name;
export const hashOf = (name: string): string => name.slice(0, 64);

/** The names of a file's objects, in order. No collector deletes them until this is disposed. */
interface HeldObjects extends Disposable {
  readonly names: readonly string[];
}

/** How many objects of one file are sent at a time. */
const PARALLEL_UPLOADS = 4;

/**
 * Puts content into the bucket, and keeps the objects that this server is using from being collected.
 *
 * An object is collected only once it has been unused for the whole grace period. Claiming it, or dropping a version
 * that refers to it, starts that period again, and so does each `renew`. Holding one therefore costs no query.
 */
export class Objects {
  #backend: Backend;
  #memory: Budget;
  #held = new Set<readonly string[]>();

  constructor(backend: Backend) {
    this.#backend = backend;
    this.#memory = new Budget(backend.limits.uploadBytes);
  }

  hold(names: readonly string[]): HeldObjects {
    this.#held.add(names);
    return { names, [Symbol.dispose]: () => void this.#held.delete(names) };
  }

  /** Tells every collector that what is held is still in use. */
  async renew(): Promise<void> {
    const names = [...new Set([...this.#held].flat())];
    for (let start = 0; start < names.length; start += LIMITS.pageEntries) {
      const page = names.slice(start, start + LIMITS.pageEntries);
      await this.#backend.database.run((sql) =>
        sql`update larder.objects set used = now() where name = any(${page}) and used is not null`
      );
    }
  }

  /** Stores those parts of a local file that the bucket doesn't have yet. */
  async upload({ file: path, size, hash }: { file: string; size: number; hash: string }): Promise<HeldObjects> {
    const { objectBytes, uploadBytes, transfers } = this.#backend.limits;
    const count = Math.ceil(size / objectBytes);
    const names: string[] = [];
    using stack = new DisposableStack();
    const held = stack.use(this.hold(names));
    using file = new DiskFile(path);
    let next = 0;
    const failures: unknown[] = [];
    const sendRest = async (): Promise<void> => {
      while (next < count && failures.length === 0) {
        const index = next++;
        const length = Math.min(objectBytes, size - index * objectBytes);
        await this.#memory.spend(Math.max(length, uploadBytes / transfers), async () => {
          const bytes = file.read(index * objectBytes, length);
          if (bytes.length < length) throw new LarderError("EIO", "the staged file is shorter than it should be");
          names[index] = await this.#store({ bytes, hash: count === 1 ? hash : hashBytes(bytes) });
        }).catch((error) => failures.push(error));
      }
    };
    await Promise.all(Array.from({ length: PARALLEL_UPLOADS }, sendRest));
    if (failures.length > 0) throw failures[0];
    stack.move();
    return held;
  }

  async #store(body: { bytes: Uint8Array; hash: string }): Promise<string> {
    const fresh = `${body.hash}-${randomBytes(6).toString("hex")}`;
    const [{ name, stored }] = await this.#backend.database.run((sql) =>
      sql<{ name: string; stored: boolean }[]>`
        insert into larder.objects (name, hash, used) values (${fresh}, ${Buffer.from(body.hash, "hex")}, now())
        on conflict (hash) do update set used = now()
        returning name, stored`
    );
    if (!stored) await this.#backend.bucket.put(keyOf(name), body);
    return name;
  }
}
