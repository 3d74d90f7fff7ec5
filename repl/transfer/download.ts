import { sep } from "node:path";
import type { Client } from "../../client/client.ts";
import { LarderError } from "../../protocol/errors.ts";
import { joinPath, normalisePath } from "../../protocol/paths.ts";
import { collect, releasing } from "../cancelling.ts";
import { quote } from "../escaping.ts";
import { staleWarnings } from "../publishing.ts";
import type { Workspace } from "../workspace.ts";
import { inspect, LOCAL_SEPARATOR, locally, replace, saveFile, setAttributes } from "./local_files.ts";
import { type Copier, inTheWay, type Item, lastNameOf, type Transfer } from "./tree.ts";

/**
 * Copies from Larder to this machine. Whatever a listing holds, nothing is written outside the target: each name is a
 * single name, each directory is a real one before anything goes into it, and files and links arrive by rename.
 */
export class Download implements Copier {
  #client: Client;
  #from: string;
  #to: string;
  #version?: number;
  /** A directory of the user's own that the content is merged into. It keeps its attributes. */
  #merged?: string;

  constructor({ client }: Workspace, { from, to, version }: { from: string; to: string; version?: number }) {
    this.#client = client;
    this.#from = from;
    this.#to = to;
    this.#version = version;
  }

  async top(): Promise<Item> {
    const source = await this.#describeSource();
    const name = lastNameOf(this.#from, /\//);
    const isInto = (await locally(this.#to, () => inspect(this.#to, { follow: true })))?.isDirectory;
    if (!isInto && source.kind !== "directory" && LOCAL_SEPARATOR.test(this.#to.slice(-1))) {
      throw new LarderError("ENOENT", `local path ${this.#to}: no such directory`);
    }
    if (isInto && name === undefined) this.#merged = this.#to;
    const to = isInto && name !== undefined ? childOf(this.#to, name) : this.#to;
    return { ...source, from: normalisePath(this.#from), to };
  }

  async childrenOf({ from, to }: Item, { signal }: Transfer): Promise<Item[]> {
    return (await collect(this.#client.list(from), signal)).map(({ name, kind, size, mtime, permissions }) => {
      const ends = { to: childOf(to, name), from: joinPath(from, name) };
      return { ...ends, kind, size: kind === "file" ? size : 0, mtime, permissions };
    });
  }

  makeDirectory({ to }: Item): Promise<void> {
    return locally(to, () => {
      if (to === this.#merged) return;
      const existing = inspect(to, { follow: false });
      if (!existing) return Deno.mkdirSync(to, { mode: 0o700 });
      if (!existing.isDirectory) throw inTheWay(`local path ${to}`, existing.isSymlink ? "symbolic link" : "file");
      if (existing.mode !== null && ~existing.mode & 0o700) Deno.chmodSync(to, existing.mode | 0o700);
    });
  }

  async copyFile({ from, to, permissions, mtime }: Item, { progress, signal, warn }: Transfer): Promise<void> {
    const file = await this.#client.open(from, { version: this.#version });
    await using _ = releasing(file, signal);
    warn(staleWarnings(file, from));
    const options = { path: to, isNamed: to === this.#to, permissions, mtime, progress, signal };
    await locally(to, () => saveFile(file.readable, options));
  }

  async copyLink({ from, to }: Item): Promise<void> {
    const target = await this.#client.readlink(from);
    await locally(to, () => replace(to, (temporary) => Deno.symlinkSync(target, temporary)));
  }

  async finishDirectory(directory: Item): Promise<void> {
    if (directory.to !== this.#merged) await locally(directory.to, () => setAttributes(directory.to, directory));
  }

  async #describeSource(): Promise<Omit<Item, "from" | "to">> {
    if (this.#version === undefined) return await this.#client.stat(this.#from);
    // History keeps no permissions, and the file may be deleted by now.
    const permissions = await this.#client.stat(this.#from).then((stat) => stat.permissions, () => 0o644);
    for await (const { version, size, mtime } of this.#client.history(this.#from)) {
      if (version === this.#version) return { kind: "file", size, mtime, permissions };
    }
    throw new LarderError("ENOENT", `get ${this.#from}: it has no version ${this.#version}`);
  }
}

function childOf(directory: string, name: string): string {
  if (["", ".", ".."].includes(name) || name.includes("\0") || LOCAL_SEPARATOR.test(name)) {
    throw new LarderError("EPERM", `the remote name ${quote(name)} is not safe to use for a local file`);
  }
  // Joined by hand: `join` would apply a `..` in what the user typed to the text, and not after its links.
  return directory + (LOCAL_SEPARATOR.test(directory.slice(-1)) ? "" : sep) + name;
}
