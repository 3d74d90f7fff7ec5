import { PROXY_PORT } from "../protocol/address.ts";
import type {
  CacheEntry,
  ClientResult,
  Hit,
  ProxyStats,
  Published,
  Settings,
  UnsentEntry,
} from "../protocol/client_methods.ts";
import { LarderError } from "../protocol/errors.ts";
import type { Mode, PastVersion, Stat, Ttr } from "../protocol/schemas.ts";
import { FileHandle, type PublishOptions } from "./file_handle.ts";
import { Link, pagesOf } from "./link.ts";

/** How to open a file. */
export interface OpenOptions {
  /** `read`, the default; `write` for an existing file; `create` makes a missing one; `create_new` demands that. */
  mode?: "read" | "write" | "create" | "create_new";
  /** Start empty. Like any write, this is private until it is published. */
  truncate?: boolean;
  /** Every write goes to the end. */
  append?: boolean;
  /** A missing file is created at close and not at open, so an abort leaves nothing behind. */
  deferred?: boolean;
  /** Of a file that this creates. */
  permissions?: number;
  /** Read this version from the file's history. */
  version?: number;
  /** Read the file of this member of the mesh. */
  origin?: string;
}

/** How to write a whole file. */
export type WriteFileOptions = Omit<PublishOptions, "force"> & Pick<OpenOptions, "permissions">;

/** One name in a directory. A symbolic link is described itself, not followed. */
export type DirectoryEntry = Stat & { name: string };

/** Connects to a proxy, at a URL or `host:port`. The default is where `larder proxy` listens. */
export async function connect(url = `ws://127.0.0.1:${PROXY_PORT}`, options: { token?: string } = {}): Promise<Client> {
  return new Client(await Link.open(url, options.token));
}

/** One connection to a proxy. Its methods may be called side by side, and fail with a `LarderError`. */
export class Client implements AsyncDisposable {
  #link: Link;

  constructor(link: Link) {
    this.#link = link;
  }

  /** Opens a file. Hold it with `await using`, and `close` it to publish what was written. */
  async open(path: string, options: OpenOptions = {}): Promise<FileHandle> {
    const opened = await this.#link.call("open", { ...options, path });
    return new FileHandle(this.#link, { ...opened, readOnly: (options.mode ?? "read") === "read" });
  }

  /** Reads a whole file into memory. */
  async readFile(
    path: string,
    options: Pick<OpenOptions, "version" | "origin"> = {},
  ): Promise<Uint8Array<ArrayBuffer>> {
    await using file = await this.open(path, options);
    const bytes = await file.read();
    await file.close();
    return bytes;
  }

  /** Creates or replaces a file, all at once. If `data` fails or `signal` aborts, nothing is published. */
  async writeFile(
    path: string,
    data: Uint8Array | string | AsyncIterable<Uint8Array | string>,
    { permissions, signal, ...publish }: WriteFileOptions = {},
  ): Promise<Published> {
    await using file = await this.open(path, { mode: "create", truncate: true, deferred: true, permissions });
    try {
      const source = typeof data === "object" && Symbol.asyncIterator in data ? data : [data];
      const stream = source instanceof ReadableStream ? source : ReadableStream.from(source);
      await stream.pipeTo(file.writable, { preventClose: true, signal });
    } catch (error) {
      throw signal?.aborted ? new LarderError("ECANCELED", `write ${path}: cancelled`, { cause: error }) : error;
    }
    return await file.close({ ...publish, signal });
  }

  /** A path's attributes. With `follow: false`, a symbolic link is described itself. */
  stat(path: string, options: { follow?: boolean } = {}): Promise<Stat & { stale?: boolean }> {
    return this.#link.call("stat", { ...options, path });
  }

  /** A directory's entries, in order of name. */
  async *list(path = ""): AsyncGenerator<DirectoryEntry> {
    for await (const page of pagesOf((cursor) => this.#link.call("list", { path, cursor }))) yield* page.entries;
  }

  /** Makes a directory in one that exists. */
  async mkdir(path: string, options: { permissions?: number } = {}): Promise<void> {
    await this.#link.call("mkdir", { ...options, path });
  }

  /** Deletes an empty directory. */
  async rmdir(path: string): Promise<void> {
    await this.#link.call("rmdir", { path });
  }

  /** Deletes a file or a symbolic link. */
  async unlink(path: string): Promise<void> {
    await this.#link.call("unlink", { path });
  }

  /** Renames a file or a directory, atomically. With `noReplace`, an existing `to` gives EEXIST. */
  async rename(from: string, to: string, options: { noReplace?: boolean } = {}): Promise<void> {
    await this.#link.call("rename", { ...options, from, to });
  }

  /** Sets permissions or the modification time. It makes no version. */
  async setattr(path: string, attributes: { permissions?: number; mtime?: number }): Promise<void> {
    await this.#link.call("setattr", { ...attributes, path });
  }

  /** Makes `path` a symbolic link to `target`. The order is that of `Deno.symlink` and `ln -s`. */
  async symlink(target: string, path: string): Promise<void> {
    await this.#link.call("symlink", { path, target });
  }

  /** A symbolic link's target. */
  async readlink(path: string): Promise<string> {
    return (await this.#link.call("readlink", { path })).target;
  }

  /** A file's versions, newest first. */
  async *history(path: string): AsyncGenerator<PastVersion> {
    for await (const page of pagesOf((cursor) => this.#link.call("history", { path, cursor }))) yield* page.versions;
  }

  /** Publishes an old version's content as a new version. */
  restore(path: string, version: number): Promise<{ version: number }> {
    return this.#link.call("restore", { path, version });
  }

  /** The files whose close failed, and whose bytes the proxy keeps. */
  async *listUnsent(): AsyncGenerator<UnsentEntry> {
    for await (const page of pagesOf((cursor) => this.#link.call("unsent.list", { cursor }))) yield* page.entries;
  }

  /** Opens an unsent file for reading. */
  async openUnsent(id: string): Promise<FileHandle> {
    return new FileHandle(this.#link, { ...await this.#link.call("open", { unsent: id }), readOnly: true });
  }

  /** Publishes an unsent file. If the file has changed since, give its current version or another path. */
  retryUnsent(id: string, options: { path?: string; ifVersion?: number } = {}): Promise<Published> {
    return this.#link.call("unsent.retry", { ...options, id });
  }

  /** Deletes an unsent file for good. */
  async discardUnsent(id: string): Promise<void> {
    await this.#link.call("unsent.discard", { id });
  }

  /** The copies in the proxy's cache. */
  async *listCache(): AsyncGenerator<CacheEntry> {
    for await (const page of pagesOf((cursor) => this.#link.call("cache.list", { cursor }))) yield* page.entries;
  }

  /**
   * Masters and valid copies whose name matches a glob, or whose path does if that has a slash, at the members of
   * the mesh within `ttl` links. With `truncated` there may be more. Open a hit by its `path` and `origin`.
   */
  find(pattern: string, options: { ttl?: number } = {}): Promise<{ hits: Hit[]; truncated?: boolean }> {
    return this.#link.call("find", { ...options, pattern });
  }

  /** The proxy's name in its mesh, its neighbours, and what has passed between them. */
  peers(): Promise<ClientResult<"peers">> {
    return this.#link.call("peers", {});
  }

  /** The proxy's freshness settings, after changing those given. A `ttr` of null goes back to the server's. */
  settings(changes: { mode?: Mode; ttr?: Ttr | null } = {}): Promise<Settings> {
    return this.#link.call("settings", changes);
  }

  /** The proxy's state and counters. */
  stats(): Promise<ProxyStats> {
    return this.#link.call("stats", {});
  }

  /** Disconnects. The proxy drops the unpublished writes of files that are still open. */
  close(): Promise<void> {
    this.#link.close();
    return Promise.resolve();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
