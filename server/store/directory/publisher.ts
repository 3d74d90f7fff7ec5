import { randomUUID } from "node:crypto";
import { rmSync } from "node:fs";
import { join } from "node:path";
import { EMPTY_HASH } from "../../../protocol/content.ts";
import { errnoOf, LarderError } from "../../../protocol/errors.ts";
import { parentOf } from "../../../protocol/paths.ts";
import type { Lookup } from "../../../protocol/server_methods.ts";
import { checkCommit, FILE_PERMISSIONS, requireAbsent, withParents } from "../rules.ts";
import type { Author, Changed, Commit, Committed } from "../store.ts";
import type { Executor } from "./executor.ts";
import { copyContent } from "./history.ts";
import { whenReady } from "./not_yet.ts";
import type { Parts } from "./parts.ts";
import type { Reader } from "./reader.ts";
import { lstatIfPresent } from "./root_directory.ts";
import { stampOf } from "./stamp.ts";

type Publication = Omit<Commit, "upload" | "base"> & {
  upload?: string;
  base?: number;
  /** Throws unless the file may take the place of what the path leads to. */
  check(lookup: Lookup): void;
};

/** The changes that make a version. Each one renames a staged file into place. */
export class Publisher {
  #parts: Parts;
  #reader: Reader;
  #executor: Executor;
  /** By upload id. A receipt counts only once its commit is durable. */
  #underWay = new Map<string, Promise<unknown>>();

  constructor(parts: Parts, { reader, executor }: { reader: Reader; executor: Executor }) {
    this.#parts = parts;
    this.#reader = reader;
    this.#executor = executor;
  }

  async commit(path: string, commit: Commit): Promise<Committed> {
    const { upload } = commit;
    while (this.#underWay.has(upload)) await this.#underWay.get(upload);
    const committing = this.#commitOnce(path, commit).finally(() => this.#underWay.delete(upload));
    this.#underWay.set(upload, committing.catch(() => {}));
    return await committing;
  }

  async committed(upload: string): Promise<Committed | undefined> {
    while (this.#underWay.has(upload)) await this.#underWay.get(upload);
    return await this.#fromReceipt(upload);
  }

  async create(path: string, { permissions, ...author }: Author & { permissions?: number }): Promise<Changed> {
    using staged = this.#stagingName();
    Deno.writeFileSync(staged.file, new Uint8Array(), { createNew: true, mode: 0o600 });
    const content = { file: staged.file, size: 0, hash: EMPTY_HASH };
    const { facts } = await this.#publish(path, { ...author, ...content, permissions, check: requireAbsent });
    return { facts };
  }

  async restore(path: string, { version, ...author }: Author & { version: number }): Promise<Committed> {
    const check = (lookup: Lookup): void => checkCommit(lookup, undefined);
    const source = await whenReady(() => {
      const { lookup, known } = this.#reader.locate(path, { follow: true });
      author.guard(lookup.path);
      check(lookup);
      const source = known?.version === version ? known : this.#parts.history.get(version);
      if (source?.path !== lookup.path) throw new LarderError("ENOENT", `no version ${version} in its history`);
      return source;
    });
    using content = await this.#reader.openVersion(version);
    using staged = this.#stagingName();
    await copyContent(content, staged.file);
    const copy = { file: staged.file, size: content.size, hash: await content.hash() };
    return await this.#publish(path, { ...author, ...copy, createPermissions: source.permissions, check });
  }

  async #commitOnce(path: string, commit: Commit): Promise<Committed> {
    const earlier = await this.#fromReceipt(commit.upload);
    if (earlier) {
      commit.guard(earlier.facts[0].path);
      rmSync(commit.file, { force: true });
      return earlier;
    }
    const published = await this.#publish(path, {
      ...commit,
      check: (lookup) => checkCommit(lookup, commit.ifVersion),
    });
    const overwrote = this.#parts.journal.receipt(commit.upload)?.overwrote;
    return overwrote ? { ...published, overwrote } : published;
  }

  async #fromReceipt(upload: string): Promise<Committed | undefined> {
    const receipt = this.#parts.journal.receipt(upload);
    if (!receipt) return undefined;
    const { path, version, overwrote } = receipt;
    const facts = await whenReady(() => withParents([path]).map((each) => this.#reader.factOf(each)));
    return overwrote ? { facts, version, overwrote } : { facts, version };
  }

  async #publish(path: string, publication: Publication): Promise<Committed> {
    const { root, state } = this.#parts;
    const { file, size, hash, by: writer, upload, base } = publication;
    state.requireReserve();
    const time = new Date(Math.floor(publication.mtime ?? Date.now()));
    Deno.utimeSync(file, time, time);
    // The host may round or clamp the time, and what it keeps is what every later stat will say.
    const info = Deno.lstatSync(file);
    const { ino, mtime } = stampOf(info);
    using staged = this.#executor.open(file);
    try {
      const facts = await this.#executor.run(() => {
        const { lookup, known, collides } = this.#reader.locate(path, { follow: true });
        publication.guard(lookup.path);
        publication.check(lookup);
        if (collides) throw collision();
        if (!root.sharesDevice(parentOf(lookup.path))) throw otherDevice();
        const permissions = publication.permissions ?? known?.permissions ?? publication.createPermissions ??
          FILE_PERMISSIONS;
        const hostPath = root.hostPathOf(lookup.path);
        const replaced = known && Deno.lstatSync(hostPath);
        return {
          paths: [lookup.path],
          intent: { op: "publish", path: lookup.path, ino, size, mtime, hash, permissions, writer, upload, base },
          victim: known,
          prepare: () => {
            if (replaced) inheritOwner(file, { staged: info, replaced });
            Deno.chmodSync(file, permissions);
            return staged;
          },
          apply: () => Deno.renameSync(file, hostPath),
        };
      });
      const version = facts[0].attributes?.version;
      if (!version) throw new LarderError("EIO", "an outside program took the file away as it was written");
      return { facts, version };
    } catch (error) {
      // The upload may be tried again, so its owner must still be able to open it.
      if (lstatIfPresent(file)) Deno.chmodSync(file, 0o600);
      throw error;
    }
  }

  #stagingName(): { file: string } & Disposable {
    const file = join(this.#parts.stagingDir, `store-${randomUUID()}`);
    return { file, [Symbol.dispose]: () => rmSync(file, { force: true }) };
  }
}

export function collision(): LarderError {
  return new LarderError("EEXIST", "the server's file system takes that name for one that is already there");
}

function otherDevice(): LarderError {
  return new LarderError("EXDEV", "files can't be written on another file system mounted inside the root");
}

/** A replaced file keeps its owner and group, where the server may give them. */
function inheritOwner(file: string, { staged, replaced }: { staged: Deno.FileInfo; replaced: Deno.FileInfo }): void {
  if (replaced.uid === staged.uid && replaced.gid === staged.gid) return;
  for (const uid of [replaced.uid, null]) {
    try {
      return Deno.chownSync(file, uid, replaced.gid);
    } catch (error) {
      if (errnoOf(error) !== "EPERM" && errnoOf(error) !== "EINVAL") throw error;
    }
  }
}
