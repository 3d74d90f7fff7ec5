import { sep } from "node:path";
import type { Client } from "../../client/client.ts";
import { errnoOf, LarderError } from "../../protocol/errors.ts";
import { KiB } from "../../protocol/limits.ts";
import { joinPath, normalisePath } from "../../protocol/paths.ts";
import type { Stat } from "../../protocol/schemas.ts";
import { collect } from "../cancelling.ts";
import { quote } from "../escaping.ts";
import { AdvisedError } from "../output.ts";
import { overwriteWarnings, unsentAdvice } from "../publishing.ts";
import type { Workspace } from "../workspace.ts";
import { inspect, LOCAL_SEPARATOR, locally } from "./local_files.ts";
import { type Copier, inTheWay, type Item, lastNameOf, type Transfer } from "./tree.ts";

const READ_BYTES = 256 * KiB;

/** Copies from this machine to Larder. A file is published by its close alone, so a failure leaves none half made. */
export class Upload implements Copier {
  #workspace: Workspace;
  #client: Client;
  #from: string;
  #to: string;
  /** What is at the remote paths already, as far as it matters. */
  #existing = new Map<string, Stat>();
  /** A remote directory that the content is merged into. It keeps its attributes. */
  #merged?: string;
  #publishedBytes = 0;

  constructor(workspace: Workspace, { from, to }: { from: string; to: string }) {
    this.#workspace = workspace;
    this.#client = workspace.client;
    this.#from = from;
    this.#to = to;
  }

  async top({ progress }: Transfer): Promise<Item> {
    progress.gauge = await this.#gauge();
    const from = this.#from;
    const info = await locally(from, () => Deno.statSync(from));
    const name = lastNameOf(from, LOCAL_SEPARATOR);
    let to = normalisePath(this.#to);
    let existing = await this.#find(to);
    if (existing?.kind !== "directory") {
      if (!info.isDirectory && this.#to.endsWith("/")) {
        throw new LarderError("ENOENT", `${this.#to}: no such directory`);
      }
    } else if (name === undefined) {
      this.#merged = to;
    } else {
      to = joinPath(to, name);
      existing = await this.#find(to);
    }
    if (existing) this.#existing.set(to, existing);
    // Named by the user, a pipe is read like a file.
    const isOrdinary = info.isFile || info.isDirectory;
    return { from, to, ...describe(info), ...isOrdinary ? {} : { permissions: 0o644, mtime: Date.now() } };
  }

  childrenOf(directory: Item, { warn }: Transfer): Promise<Item[]> {
    return locally(directory.from, async () => {
      const children: Item[] = [];
      for (const { name } of await Array.fromAsync(Deno.readDir(directory.from))) {
        const from = directory.from + sep + name;
        const info = await locally(from, () => inspect(from, { follow: false }));
        if (!info) {
          // Listing turns the bytes of a name that are not UTF-8 into U+FFFD, and no file has the result.
          const cause = name.includes("\ufffd")
            ? new LarderError("EINVAL", "its name is not UTF-8")
            : new LarderError("ENOENT");
          throw cause.during(`local path ${from}`);
        }
        if (info.isFile || info.isDirectory || info.isSymlink) {
          children.push({ from, to: joinPath(directory.to, name), ...describe(info) });
        } else warn([`warning: skipped ${quote(from)}, which is not a file, a directory or a symbolic link`]);
      }
      return children;
    });
  }

  async makeDirectory({ to, permissions }: Item, { signal }: Transfer): Promise<void> {
    const existing = this.#existing.get(to);
    if (!existing) return await this.#client.mkdir(to, { permissions: permissions | 0o700 });
    if (existing.kind !== "directory") throw inTheWay(to, existing.kind === "file" ? "file" : "symbolic link");
    if (to !== this.#merged && ~existing.permissions & 0o700) {
      await this.#client.setattr(to, { permissions: existing.permissions | 0o700 });
    }
    for (const entry of await collect(this.#client.list(to), signal)) {
      this.#existing.set(joinPath(to, entry.name), entry);
    }
  }

  async copyFile({ from, to, size, permissions, mtime }: Item, transfer: Transfer): Promise<void> {
    const existing = this.#existing.get(to);
    using source = await locally(from, () => Deno.open(from));
    // An open would follow the link, and overwrite a file that is no part of the tree.
    if (existing?.kind === "symlink") await this.#client.unlink(to);
    const options = { permissions, mtime, signal: transfer.signal };
    const published = await this.#client.writeFile(to, piecesOf(source, { from, ...transfer }), options)
      .catch(async (error: unknown) => {
        throw transfer.signal.aborted ? error : new AdvisedError(error, await unsentAdvice(error, this.#workspace));
      });
    this.#publishedBytes += size;
    transfer.warn(overwriteWarnings(published, to, this.#workspace));
    if (existing?.kind === "file" && existing.permissions !== permissions) {
      await this.#client.setattr(to, { permissions });
    }
  }

  async copyLink({ from, to }: Item): Promise<void> {
    const target = await locally(from, () => Deno.readLinkSync(from));
    const existing = this.#existing.get(to);
    if (existing?.kind === "symlink" && await this.#client.readlink(to) === target) return;
    if (existing) await this.#client.unlink(to);
    await this.#client.symlink(target, to);
  }

  async finishDirectory({ to, permissions, mtime }: Item): Promise<void> {
    if (to !== this.#merged) await this.#client.setattr(to, { permissions, mtime });
  }

  /**
   * A close says nothing until it is done, so the bar goes by what the proxy has sent to its server, taken for base64.
   * Deltas and compression make that too low, so the bar then jumps ahead as each file is published.
   */
  async #gauge(): Promise<() => Promise<number>> {
    const before = (await this.#client.stats()).bytesSent;
    return async () => {
      const sent = (await this.#client.stats()).bytesSent - before;
      return Math.max(this.#publishedBytes, sent < READ_BYTES ? 0 : sent * 3 / 4);
    };
  }

  #find(path: string): Promise<Stat | undefined> {
    return this.#client.stat(path).catch((error: unknown) => {
      if (errnoOf(error) === "ENOENT") return undefined;
      throw error;
    });
  }
}

function describe(info: Deno.FileInfo): Omit<Item, "from" | "to"> {
  return {
    kind: info.isDirectory ? "directory" : info.isSymlink ? "symlink" : "file",
    size: info.isFile ? info.size : 0,
    mtime: info.mtime?.getTime() ?? Date.now(),
    permissions: (info.mode ?? (info.isDirectory ? 0o755 : 0o644)) & 0o777,
  };
}

async function* piecesOf(
  source: Deno.FsFile,
  { from, progress }: Transfer & { from: string },
): AsyncGenerator<Uint8Array> {
  const buffer = new Uint8Array(READ_BYTES);
  for (let count; (count = await locally(from, () => source.read(buffer))) !== null;) {
    progress.advance(count);
    yield buffer.slice(0, count);
  }
}
