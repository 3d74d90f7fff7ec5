import { join } from "node:path";
import { demand, type Grant } from "../protocol/access.ts";
import { errnoOf, LarderError, messageOf } from "../protocol/errors.ts";
import { LIMITS } from "../protocol/limits.ts";
import type { Log } from "../protocol/log.ts";
import type { Range } from "../protocol/ranges.ts";
import type { ServerParams } from "../protocol/server_methods.ts";
import type { Pins } from "./pins.ts";
import { Upload } from "./upload.ts";

/** Who sends an upload. */
interface Sender {
  grant: Grant;
  pins: Pins;
}

interface Staged {
  upload: Upload;
  grant: Grant;
  calls: number;
  expiry?: ReturnType<typeof setTimeout>;
}

interface UploadsOptions {
  log: Log;
  limits?: { stagedUploads: number; stagedIdleMs: number };
}

/** A server's unfinished uploads. They belong to a grant and not to a connection, so they survive a reconnect. */
export class Uploads {
  #directory: string;
  #log: Log;
  #limits: NonNullable<UploadsOptions["limits"]>;
  #staged = new Map<string, Staged>();
  #commits = new Map<string, { grant: Grant; done: Promise<unknown> }>();
  #lastFile = 0;

  constructor(directory: string, { log, limits = LIMITS }: UploadsOptions) {
    this.#directory = directory;
    this.#log = log;
    this.#limits = limits;
  }

  stats(): { uploads: number; uploadBytes: number } {
    const uploadBytes = this.#staged.values().reduce((sum, { upload }) => sum + upload.bytes, 0);
    return { uploads: this.#staged.size, uploadBytes };
  }

  async stage({ upload: id, size, parts }: ServerParams<"store.stage">, { grant, pins }: Sender): Promise<void> {
    let staged = this.#find(id, grant);
    // A repeat that comes after its commit must not touch a file that the store may be taking.
    if (this.#commits.has(id)) return;
    const { stagedUploads } = this.#limits;
    if (!staged && this.#staged.size >= stagedUploads) {
      throw new LarderError("EAGAIN", `the server has ${stagedUploads} unfinished uploads, which is its limit`);
    }
    staged ??= this.#begin(id, grant, size);
    if (staged.upload.size !== size) throw new LarderError("EINVAL", "the upload was begun with another size");
    clearTimeout(staged.expiry);
    staged.calls++;
    try {
      await staged.upload.add(parts, pins);
    } finally {
      if (--staged.calls === 0 && this.#staged.get(id) === staged && !this.#commits.has(id)) {
        staged.expiry = setTimeout(() => this.#drop(id), this.#limits.stagedIdleMs);
      }
    }
  }

  /** What has arrived, once the calls before this one have ended. */
  async ranges(id: string, grant: Grant): Promise<Range[]> {
    this.#find(id, grant);
    await this.#commits.get(id)?.done.catch(() => {});
    return await this.#find(id, grant)?.upload.ranges() ?? [];
  }

  async abandon(id: string, grant: Grant): Promise<void> {
    if (this.#find(id, grant) && !this.#commits.has(id)) await this.#drop(id);
  }

  /**
   * Runs `publish`, which may call `assemble` for the verified file, and then drops the upload whatever the outcome.
   * A repeat waits for the commit under way: it fails as that one does, or else finds it recorded in the store.
   */
  async commit<T>(
    params: ServerParams<"store.commit">,
    { grant, pins }: Sender,
    publish: (assemble: () => Promise<string>) => Promise<T>,
  ): Promise<T> {
    const { upload: id, size, hash, parts } = params;
    this.#find(id, grant);
    while (this.#commits.has(id)) await this.#commits.get(id)!.done;
    const { upload, expiry } = this.#find(id, grant) ?? this.#begin(id, grant, size);
    clearTimeout(expiry);
    const done = publish(async () => {
      if (upload.size !== size) throw new LarderError("ENODATA", "the upload was begun with another size");
      try {
        await upload.add(parts, pins);
      } catch (error) {
        throw errnoOf(error) === "ESTALE" ? new LarderError("ENODATA", "a part's basis is gone") : error;
      }
      await upload.verify(hash);
      return upload.file;
    }).finally(async () => {
      await upload.idle();
      await this.#drop(id);
      this.#commits.delete(id);
    });
    this.#commits.set(id, { grant, done });
    return await done;
  }

  async close(): Promise<void> {
    await Promise.all([...this.#staged.keys()].map((id) => this.#drop(id)));
    await Promise.allSettled(this.#commits.values().map(({ done }) => done));
  }

  #find(id: string, grant: Grant): Staged | undefined {
    demand(grant, "write", grant.prefix);
    const staged = this.#staged.get(id);
    const owner = (staged ?? this.#commits.get(id))?.grant ?? grant;
    if (owner !== grant) throw new LarderError("EACCES", "the upload was begun with another token");
    return staged;
  }

  #begin(id: string, grant: Grant, size: number): Staged {
    const staged = { upload: new Upload(join(this.#directory, `upload-${++this.#lastFile}`), size), grant, calls: 0 };
    this.#staged.set(id, staged);
    return staged;
  }

  async #drop(id: string): Promise<void> {
    const staged = this.#staged.get(id);
    this.#staged.delete(id);
    clearTimeout(staged?.expiry);
    await staged?.upload.drop().catch((error: unknown) => {
      this.#log("warn", "a staged file could not be deleted", { error: messageOf(error) });
    });
  }
}
