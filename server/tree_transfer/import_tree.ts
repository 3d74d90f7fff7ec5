import { createHash, randomUUID } from "node:crypto";
import { join } from "node:path";
import { hashSource, piecesOf } from "../../protocol/content.ts";
import { DiskFile } from "../../protocol/disk_file.ts";
import { errnoOf, LarderError } from "../../protocol/errors.ts";
import { joinPath, normalisePath, parentOf } from "../../protocol/paths.ts";
import type { Attributes } from "../../protocol/schemas.ts";
import type { Author, Changed, Commit, Store } from "../store/store.ts";
import { STATE_FOLDER, type Totals, Transfer, type TransferOptions } from "./transfer.ts";

const AUTHOR: Author = { by: "larder import", guard: () => {} };

/**
 * Copies a local tree into a store, with its links, permissions and times. It deletes nothing, and skips the files
 * that the store has already, so running it again carries on after an interruption. Servers may keep running.
 */
export async function importTree(directory: string, store: Store, options: TransferOptions = {}): Promise<Totals> {
  const transfer = new Transfer(options);
  const importer = new Importer(store, transfer);
  const top = await importer.makeTop(normalisePath(options.path ?? ""));
  return await transfer.run(() => importer.copyEntries(directory, top, { isTop: true }));
}

interface Source {
  local: string;
  info: Deno.FileInfo;
}

function attributesOf({ mode, mtime }: Deno.FileInfo): Pick<Attributes, "permissions" | "mtime"> {
  return { permissions: mode! & 0o777, mtime: mtime!.getTime() };
}

class Importer {
  #store: Store;
  #transfer: Transfer;

  constructor(store: Store, transfer: Transfer) {
    this.#store = store;
    this.#transfer = transfer;
  }

  /** Makes the directory and those above it, and returns its resolved path. */
  async makeTop(path: string): Promise<string> {
    const found = await this.#store.lookup(path, { follow: true });
    if (found.attributes?.kind === "directory") return found.path;
    if (found.attributes) throw new LarderError("ENOTDIR", `${path} is not a directory in the store`);
    await this.makeTop(parentOf(found.path));
    await this.#announce(this.#store.mkdir(found.path, AUTHOR));
    return found.path;
  }

  async copyEntries(directory: string, parent: string, { isTop = false } = {}): Promise<void> {
    for await (const { name } of Deno.readDir(directory)) {
      if (isTop && name === STATE_FOLDER) continue;
      const path = joinPath(parent, name);
      await this.#transfer.attempt(path, () => this.#copy(join(directory, name), normalisePath(path)));
    }
  }

  async #copy(local: string, path: string): Promise<void> {
    const info = await Deno.lstat(local).catch((error) => {
      const isMangled = errnoOf(error) === "ENOENT" && local.includes("\ufffd");
      throw isMangled ? new LarderError("EINVAL", "its name is not valid UTF-8") : error;
    });
    const source = { local, info };
    if (info.isDirectory) await this.#copyDirectory(source, path);
    else if (info.isSymlink) await this.#transfer.start(path, () => this.#copyLink(source, path));
    else if (info.isFile) await this.#transfer.start(path, () => this.#copyFile(source, path));
    else this.#transfer.leaveOut(path, "it is not a file, a directory or a symbolic link");
  }

  async #copyDirectory(source: Source, path: string): Promise<void> {
    if (!await this.#existing(path, "directory")) await this.#announce(this.#store.mkdir(path, AUTHOR));
    await this.copyEntries(source.local, path);
    await this.#transfer.startLast(path, async () => {
      await this.#setAttributes(source, path, await this.#existing(path, "directory"));
      this.#transfer.count("directories");
    });
  }

  async #copyLink({ local }: Source, path: string): Promise<void> {
    const target = await Deno.readLink(local);
    const existing = await this.#existing(path, "symlink");
    if (existing?.target !== target) {
      if (existing) await this.#announce(this.#store.unlink(path, AUTHOR));
      await this.#announce(this.#store.symlink(path, { ...AUTHOR, target }));
    }
    this.#transfer.count("links");
  }

  async #copyFile(source: Source, path: string): Promise<void> {
    using file = new DiskFile(source.local);
    const existing = await this.#existing(path, "file");
    if (existing?.size === file.size && await this.#hashOf(existing) === await hashSource(file)) {
      await this.#setAttributes(source, path, existing);
      return this.#transfer.count("unchanged");
    }
    const upload = randomUUID();
    const staged = join(this.#store.stagingDir, upload);
    try {
      const commit = { ...AUTHOR, upload, file: staged, base: existing?.version ?? 0 };
      await this.#announce(this.#store.commit(path, { ...commit, ...await this.#stage(file, staged) }));
    } catch (error) {
      await Deno.remove(staged).catch(() => {});
      throw error;
    }
    this.#transfer.count("files");
  }

  /** The store may take the file that it is given, so it gets a copy. */
  async #stage(file: DiskFile, staged: string): Promise<Pick<Commit, "size" | "hash" | "permissions" | "mtime">> {
    using copy = new DiskFile(staged, { write: true, createNew: true });
    const before = file.stat();
    const hash = createHash("sha256");
    let size = 0;
    for await (const piece of piecesOf(file, 0, before.size)) {
      copy.write(size, piece);
      hash.update(piece);
      size += piece.length;
      this.#transfer.count("bytes", piece.length);
    }
    const after = file.stat();
    if (after.size !== size || after.mtime?.getTime() !== before.mtime?.getTime()) {
      throw new LarderError("EAGAIN", "it changed while it was being read");
    }
    return { size, hash: hash.digest("hex"), ...attributesOf(before) };
  }

  async #hashOf({ hash, version }: Attributes): Promise<string> {
    if (hash) return hash;
    using content = await this.#store.openVersion(version);
    return await content.hash();
  }

  /** Refuses a thing of another kind, which would have to be deleted, or be written through if it is a link. */
  async #existing(path: string, kind: Attributes["kind"]): Promise<Attributes | undefined> {
    const { attributes } = await this.#store.lookup(path, { follow: false });
    if (!attributes || attributes.kind === kind) return attributes;
    throw new LarderError("EEXIST", `the store has a ${attributes.kind} there, not a ${kind}`);
  }

  async #setAttributes({ info }: Source, path: string, existing: Attributes | undefined): Promise<void> {
    const wanted = attributesOf(info);
    if (existing?.mtime === wanted.mtime && existing.permissions === wanted.permissions) return;
    await this.#announce(this.#store.setattr(path, { ...AUTHOR, follow: false, ...wanted }));
  }

  async #announce(change: Promise<Changed>): Promise<void> {
    const { facts } = await change;
    await this.#store.coordinator.announce(facts.map(({ path }, index) => ({ path, tree: index === 0 })));
  }
}
