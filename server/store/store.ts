import type { ByteSource } from "../../protocol/content.ts";
import type { Attributes, Change, Entry, PastVersion } from "../../protocol/schemas.ts";
import type { Fact, Lookup } from "../../protocol/server_methods.ts";

/**
 * Where a server keeps names, versions and content. It knows no sockets, tokens or proxies.
 *
 * Paths are normalised. Symbolic links are followed in all but the last name, and in that too where a method says
 * so; one that is absolute or leaves the root gives EPERM. Failures are `LarderError`s that name no path of the host.
 * Every change is atomic, and durable before its promise resolves.
 */
export interface Store extends AsyncDisposable {
  /** Tells this store from every other, and from one rebuilt in its place. */
  readonly id: string;
  /** A private local directory, empty at the start, for uploads. `commit` takes files from it. */
  readonly stagingDir: string;
  readonly coordinator: Coordinator;

  /** A missing path is an answer, not an error. `hash` may be absent. */
  lookup(path: string, options: { follow: boolean }): Promise<Lookup>;
  /** Looks up a path, following links, and opens the file's content if it is one. The two agree. */
  open(path: string): Promise<Lookup & { content?: Content }>;
  /** Opens a version wherever it now is, current or in history. ESTALE if it can no longer be had. */
  openVersion(version: number): Promise<Content>;
  /** Up to `limit` entries of a resolved directory that come after the name `after`, in order of name. */
  list(path: string, page: { after?: string; limit: number }): Promise<{ entries: Entry[]; more: boolean }>;
  /**
   * Up to `limit` versions of a resolved path, newest first: the current one if there is one, then those that were
   * replaced or deleted there. A history follows its file through a rename, and joins that of a file it replaces.
   */
  history(
    path: string,
    page: { cursor?: string; limit: number },
  ): Promise<{ versions: PastVersion[]; cursor?: string }>;

  /** Makes an empty file, following links. An existing path gives EEXIST, so that one of several racers succeeds. */
  create(path: string, options: Author & { permissions?: number }): Promise<Changed>;
  /** Publishes a staged file, following links. It keeps or deletes the staged file only if it succeeds. */
  commit(path: string, commit: Commit): Promise<Committed>;
  /** What the commit with this upload id did, if there was one in the last week. The facts are as of now. */
  committed(upload: string): Promise<Committed | undefined>;
  /** Publishes a version from the path's history again, following links. ENOENT if it has none such. */
  restore(path: string, options: Author & { version: number }): Promise<Committed>;
  unlink(path: string, author: Author): Promise<Changed>;
  mkdir(path: string, options: Author & { permissions?: number }): Promise<Changed>;
  rmdir(path: string, author: Author): Promise<Changed>;
  /** As in POSIX. A renamed file keeps its version. */
  rename(from: string, to: string, options: Author & { noReplace?: boolean }): Promise<Changed>;
  symlink(path: string, options: Author & { target: string }): Promise<Changed>;
  /** Makes no version. */
  setattr(path: string, options: Author & { follow: boolean; permissions?: number; mtime?: number }): Promise<Changed>;
}

/** One version's bytes. They stay readable until it is disposed, even if the version is replaced or deleted. */
export interface Content extends ByteSource, Disposable {
  /** Where the version is now, or the path whose history holds it. */
  readonly path: string;
  readonly attributes: Attributes;
  /** ESTALE if an outside program has rewritten the file in place: it never gives another version's bytes. */
  read(offset: number, length: number): Promise<Uint8Array>;
  /** Its SHA-256. The first call may have to read it through; the store then remembers the answer. */
  hash(): Promise<string>;
}

/** Who makes a change. */
export interface Author {
  by: string;
  /** Called with each resolved path before anything changes. It throws to refuse the change. */
  guard(path: string): void;
}

/** `protocol/server_methods.ts` explains the fields that `store.commit` shares. */
export interface Commit extends Author {
  /** A second commit with this id changes nothing and returns what the first did. */
  upload: string;
  /** A file in `stagingDir`, already verified against `size` and `hash`, and not yet flushed. */
  file: string;
  size: number;
  hash: string;
  base: number;
  ifVersion?: number;
  mtime?: number;
  permissions?: number;
  createPermissions?: number;
}

export interface Changed {
  /** The resolved paths of the change, in the order of the arguments, then each directory whose entries changed. */
  facts: Fact[];
}

export interface Committed extends Changed {
  version: number;
  overwrote?: number;
}

/** How long replaced and deleted versions are kept. */
export interface Retention {
  historyAge: number;
  historySize: number;
}

/**
 * Keeps push's promise beyond this process: towards leases that an earlier run or another server of the store gave,
 * and for changes that this server did not make.
 */
export interface Coordinator {
  /**
   * Must resolve before a lease of `ms` is given. Afterwards, and until `ms` have passed since the call, no change
   * to the store is acknowledged anywhere unless this server's `listen` handler has finished with it (or made it).
   * Rejects if that can't be promised. It is called for every heartbeat, so it should seldom touch a disk.
   */
  cover(ms: number): Promise<void>;
  /** Says that this server has no lease outstanding, so that nobody need wait for it. `cover` undoes that. */
  uncover(): Promise<void>;
  /** Resolves once no lease given elsewhere can still vouch for the state before `changes`. */
  announce(changes: Change[]): Promise<void>;
  /** Sets the handler for changes made by other servers or outside Larder. It resolves when holders have confirmed. */
  listen(handler: (changes: Change[]) => Promise<void>): void;
}

/** What `larder check` found in a store. */
export interface StoreReport {
  /** How many versions were read and compared with their hashes. */
  checked: number;
  problems: { path: string; problem: string; repaired: boolean }[];
}
