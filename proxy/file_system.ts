import type { ClientParams, Published } from "../protocol/client_methods.ts";
import type { Attributes, Change, Entry } from "../protocol/schemas.ts";

/**
 * The session layer as one client sees it. The RPC handlers and the mount are two doors onto it.
 * Paths may be spelled in any way. Failures are `LarderError`s.
 */
export interface FileSystem {
  open(path: string, options?: OpenOptions): Promise<OpenFile>;
  stat(path: string, options?: { follow?: boolean }): Promise<Attributes & { stale?: boolean }>;
  list(path: string, cursor?: string): Promise<{ entries: Entry[]; cursor?: string }>;
  readlink(path: string): Promise<string>;
  mkdir(path: string, options?: { permissions?: number }): Promise<Attributes>;
  symlink(path: string, target: string): Promise<Attributes>;
  setattr(path: string, options: { follow?: boolean; permissions?: number; mtime?: number }): Promise<Attributes>;
  /** This client's open files at `path` will publish nothing. */
  unlink(path: string): Promise<void>;
  rmdir(path: string): Promise<void>;
  /** This client's open files at or below `from` will publish under their new names, and those at `to` nothing. */
  rename(from: string, to: string, options?: { noReplace?: boolean }): Promise<void>;
  /** Aborts every file that is still open. Closes under way finish first. */
  disconnect(): Promise<void>;
}

export type OpenOptions = Omit<ClientParams<"open">, "path" | "unsent">;

export interface PublishOptions extends Omit<ClientParams<"close">, "fd"> {
  /** Set in the same commit, as `mtime` is. With nothing written, they are set on the file as it is. */
  permissions?: number;
}

/** One session, from open to close. Calls take effect in the order in which they are made. */
export interface OpenFile {
  /** Where a close will publish, with links resolved. Undefined once this client has unlinked or replaced it. */
  readonly path: string | undefined;
  /** Of the version opened or last published; version 0 for a deferred file that is not on the server yet. */
  readonly attributes: Attributes;
  /** With its own writes. */
  readonly size: number;
  /** Whether a close would publish. */
  readonly dirty: boolean;
  /** Whether it was opened from the cache while the server was away. */
  readonly stale: boolean;
  /** Short only at the end of the file. It waits only for its own range to arrive. */
  read(offset: number, length: number): Promise<Uint8Array>;
  /** `data` must stay unchanged until the promise settles. A file opened with `append` ignores `offset`. */
  write(offset: number, data: Uint8Array): Promise<void>;
  truncate(size: number): Promise<void>;
  /** Publishes and stays open. If the commit fails, the session ends and its bytes go to the unsent list. */
  sync(options?: PublishOptions): Promise<Published>;
  /** Publishes and ends. After a failed write it refuses, and stays open, unless given `force`. */
  close(options?: PublishOptions): Promise<Published>;
  abort(): Promise<void>;
  /** Whether the session has ended. Every call then gives EBADF. */
  readonly closed: boolean;
}

/** Lets a door keep a cache of its own, such as the kernel's, without being less strict than the proxy. */
export interface Coherence {
  /**
   * For how many more milliseconds the proxy would itself answer a `stat` of `path` (not following a last link),
   * or a miss, without asking the server. 0 in check mode, and whenever it knows nothing. Ask right after the `stat`.
   */
  trustedFor(path: string): number;
  /**
   * `listener` hears of everything that the proxy stops trusting before its time, its own clients' changes included.
   * A lapsed lease or a lost link is a change to the whole tree. The server's invalidation is confirmed only when the
   * listener's promise has resolved, so that must never wait for a call to the server.
   */
  subscribe(listener: (changes: Change[], cause?: FileSystem) => void | Promise<void>): Disposable;
}
