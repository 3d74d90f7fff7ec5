import { createHash, randomUUID } from "node:crypto";
import { lstatSync, renameSync } from "node:fs";
import { dirname, join } from "node:path";
import { piecesOf } from "../../protocol/content.ts";
import { DiskFile, flushPath } from "../../protocol/disk_file.ts";
import { LarderError } from "../../protocol/errors.ts";
import { LIMITS } from "../../protocol/limits.ts";
import { joinPath, normalisePath } from "../../protocol/paths.ts";
import type { Attributes, Entry } from "../../protocol/schemas.ts";
import type { Content, Store } from "../store/store.ts";
import { STATE_FOLDER, type Totals, Transfer, type TransferOptions } from "./transfer.ts";

/**
 * Copies a store's current tree into a new or empty local directory, with its links, permissions and times.
 * Servers may keep running: each file is one whole version, but the tree is not a snapshot.
 */
export async function exportTree(store: Store, directory: string, options: TransferOptions = {}): Promise<Totals> {
  const top = await store.lookup(normalisePath(options.path ?? ""), { follow: true });
  if (top.attributes?.kind !== "directory") {
    throw new LarderError(top.attributes ? "ENOTDIR" : "ENOENT", `the store has no directory ${options.path}`);
  }
  await Deno.mkdir(directory, { recursive: true });
  for await (const _ of Deno.readDir(directory)) {
    throw new LarderError("ENOTEMPTY", "the directory to export into must be new or empty");
  }
  const transfer = new Transfer(options);
  const totals = await transfer.run(() =>
    new Exporter(store, transfer).copyEntries(top.path, directory, { isTop: true })
  );
  await flushPath(directory);
  return totals;
}

/** Nothing is made where something is already, so no name can be written through a link that was exported before. */
class Exporter {
  #store: Store;
  #transfer: Transfer;

  constructor(store: Store, transfer: Transfer) {
    this.#store = store;
    this.#transfer = transfer;
  }

  async copyEntries(parent: string, directory: string, { isTop = false } = {}): Promise<void> {
    for (let after: string | undefined, more = true; more;) {
      const page = await this.#store.list(parent, { after, limit: LIMITS.pageEntries });
      for (const entry of page.entries) {
        const path = joinPath(parent, entry.name);
        if (isTop && entry.name === STATE_FOLDER) {
          this.#transfer.leaveOut(path, "a server on the exported directory would take it for its own state");
          continue;
        }
        await this.#transfer.attempt(path, () => this.#copy(entry, { path, local: join(directory, entry.name) }));
      }
      after = page.entries.at(-1)?.name;
      more = page.more;
    }
  }

  async #copy(entry: Entry, { path, local }: { path: string; local: string }): Promise<void> {
    if (entry.kind === "file") return await this.#transfer.start(path, () => this.#copyFile(path, local));
    if (entry.kind === "symlink") {
      await Deno.symlink(entry.target!, local);
      return this.#transfer.count("links");
    }
    await Deno.mkdir(local, { mode: 0o700 });
    await this.copyEntries(path, local);
    await this.#transfer.startLast(path, async () => {
      await finish(local, entry);
      this.#transfer.count("directories");
    });
  }

  /** A file gets its name only once it is whole, verified and on the disk. */
  async #copyFile(path: string, local: string): Promise<void> {
    using content = (await this.#store.open(path)).content;
    if (content?.path !== path) throw new LarderError("ENOENT", "it was deleted during the export");
    const partial = join(dirname(local), `.larder-export-${randomUUID()}`);
    try {
      await this.#write(content, partial);
      await finish(partial, content.attributes);
      if (lstatSync(local, { throwIfNoEntry: false })) {
        throw new LarderError("EEXIST", "this file system takes its name for that of another entry");
      }
      renameSync(partial, local);
    } catch (error) {
      await Deno.remove(partial).catch(() => {});
      throw error;
    }
    this.#transfer.count("files");
  }

  async #write(content: Content, local: string): Promise<void> {
    using file = new DiskFile(local, { write: true, createNew: true, mode: 0o600 });
    const hash = createHash("sha256");
    let size = 0;
    for await (const piece of piecesOf(content)) {
      file.write(size, piece);
      hash.update(piece);
      size += piece.length;
      this.#transfer.count("bytes", piece.length);
    }
    if (hash.digest("hex") !== await content.hash()) throw new LarderError("EIO", "its content doesn't match its hash");
  }
}

/** The permissions come last, since they may forbid opening it. */
async function finish(local: string, { mtime, permissions }: Attributes): Promise<void> {
  await Deno.utime(local, new Date(), new Date(mtime));
  await flushPath(local);
  await Deno.chmod(local, permissions);
}
