import { nextTurn, pause } from "../../../protocol/clock.ts";
import { messageOf } from "../../../protocol/errors.ts";
import { LIMITS } from "../../../protocol/limits.ts";
import type { Log } from "../../../protocol/log.ts";
import { PathTree } from "../../../protocol/path_tree.ts";
import type { RootDirectory } from "./root_directory.ts";

/** What a watcher needs of the store. None of it rejects. */
export interface Watched {
  /** Every directory that matters. */
  directories(): string[];
  /** Something happened at `path`. `written` says when a program closed it after writing, if one did. */
  signalled(path: string, written: number | undefined): Promise<void>;
  /** Compares a directory's entries with what is known. False if it no longer matters. */
  scan(directory: string): Promise<boolean>;
}

export interface WatchOptions {
  /** How many directories the system is asked to watch. The others are polled. */
  watchLimit?: number;
  /** The least time between two scans of all directories, which find what events have missed. */
  rescanMs?: number;
}

/** Lets the steps of one edit, such as a save by rename, be seen together. */
const GATHER_MS = 30;
const POLL_MS = 200;
/** Elsewhere one recursive watch costs nothing. On Linux it would walk the whole tree first, and follow links out of it. */
const PER_DIRECTORY = Deno.build.os === "linux";

/** Finds outside edits without being asked: by the system's events where it can, and by scanning. */
export class Watcher implements AsyncDisposable {
  #root: RootDirectory;
  #target: Watched;
  #log: Log;
  #limit: number;
  #stop = new AbortController();
  #loops: Promise<void>[];
  #current?: Deno.FsWatcher;
  /** The directories below the root that events come from, each with what tells it from a later one of its name. */
  #watched = new PathTree<string>();
  /** Whether `#current` still watches something that `#watched` has lost. */
  #outdated = false;
  #polled = new Set<string>();
  #events = new Map<string, number | undefined>();
  #handling: Promise<void> | undefined;
  #overflowed = false;

  constructor(root: RootDirectory, options: WatchOptions & { target: Watched; log: Log }) {
    this.#root = root;
    this.#target = options.target;
    this.#log = options.log;
    this.#limit = options.watchLimit ?? LIMITS.watchedDirectories;
    if (this.#limit > 0) this.#watch([]);
    this.#loops = [
      this.#repeat(() => this.#poll(), { everyMs: POLL_MS, rest: 3 }),
      this.#repeat(() => this.#rescan(), { everyMs: options.rescanMs ?? 30_000, rest: 20 }),
    ];
  }

  /** It is polled until it is watched. */
  add(directory: string): void {
    if (!this.#covers(directory)) this.#polled.add(directory);
  }

  remove(directory: string): void {
    this.#polled.delete(directory);
    if (this.#watched.get(directory) !== undefined) this.#outdated = true;
    this.#watched.delete(directory);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#stop.abort();
    this.#current?.close();
    await Promise.all([...this.#loops, this.#handling]);
  }

  #covers(directory: string): boolean {
    if (!this.#current) return false;
    return directory === "" || !PER_DIRECTORY || this.#watched.get(directory) !== undefined;
  }

  /** Rests for `rest` times as long as the work took, so that a large tree costs a bounded share of the processor. */
  async #repeat(work: () => Promise<void>, { everyMs, rest }: { everyMs: number; rest: number }): Promise<void> {
    for (let took = 0;;) {
      await pause(Math.max(everyMs, took * rest), this.#stop.signal);
      if (this.#stop.signal.aborted) return;
      const start = performance.now();
      await work();
      took = performance.now() - start;
    }
  }

  async #poll(): Promise<void> {
    if (this.#overflowed) {
      this.#overflowed = false;
      await this.#rescan();
    }
    if (this.#stop.signal.aborted) return;
    this.#extend();
    // The scan that follows a new watch finds what happened before it.
    for (const directory of [...this.#polled]) {
      if (this.#covers(directory)) this.#polled.delete(directory);
      await this.#scan(directory);
    }
  }

  async #rescan(): Promise<void> {
    for (const directory of this.#target.directories()) {
      const identity = this.#watched.get(directory);
      if (identity !== undefined && identity !== this.#identify(directory)) this.#lose(directory);
      await this.#scan(directory);
    }
  }

  async #scan(directory: string): Promise<void> {
    if (this.#stop.signal.aborted) return;
    if (!await this.#target.scan(directory)) this.remove(directory);
    await nextTurn();
  }

  /** Watches as many of the polled directories as there is room for. */
  #extend(): void {
    if (!PER_DIRECTORY || !this.#current) return;
    // Deno counts watches by path, so a lost one must be given up before its path can be watched anew.
    if (this.#outdated) return void (this.#outdated = !this.#watch([]));
    const room = Math.min(this.#limit - 1 - this.#watched.size, LIMITS.pageEntries);
    if (room <= 0) return;
    const added = this.#polled.values().filter((directory) => !this.#covers(directory))
      .filter((directory) => this.#identify(directory) !== undefined).take(room).toArray();
    if (added.length > 0) this.#watch(added);
  }

  /**
   * Replaces the system's watcher. Deno compares each event with each path of each watcher, at a few system calls
   * apiece, until one is a prefix. So there is a single watcher, and its first path is the root.
   */
  #watch(added: string[]): boolean {
    const directories = ["", ...this.#watched.within("").map(([directory]) => directory), ...added];
    try {
      const hostPaths = directories.map((directory) => this.#root.hostPathOf(directory));
      const watcher = Deno.watchFs(hostPaths, { recursive: !PER_DIRECTORY });
      const previous = this.#current;
      this.#current = watcher;
      void this.#listen(watcher);
      // Closing drops the events that are still queued, so it waits until they have been taken.
      if (previous) void pause(GATHER_MS, this.#stop.signal).then(() => previous.close());
      for (const directory of added) this.#watched.set(directory, this.#identify(directory) ?? "");
      return true;
    } catch (error) {
      const gone = directories.filter((directory) => this.#identify(directory) === undefined);
      for (const directory of gone) this.#lose(directory);
      if (gone.length > 0 && this.#current) return false;
      this.#limit = Math.min(this.#limit, this.#watched.size + 1 + Math.floor(added.length / 2));
      this.#log("warn", "the system watches no more directories; the rest are polled", { error: messageOf(error) });
      return false;
    }
  }

  async #listen(watcher: Deno.FsWatcher): Promise<void> {
    const prefix = `${this.#root.hostPath}/`;
    try {
      for await (const { kind, paths, flag } of watcher) {
        if (flag === "rescan") this.#overflowed = true;
        for (const hostPath of paths) {
          if (`${hostPath}/`.startsWith(prefix)) this.#note(hostPath.slice(prefix.length), kind);
        }
      }
    } catch (error) {
      this.#log("warn", "the watcher failed; the root is scanned instead", { error: messageOf(error) });
      if (watcher !== this.#current) return;
      this.#current = undefined;
      for (const directory of this.#target.directories()) this.#polled.add(directory);
    }
  }

  #note(path: string, kind: Deno.FsEvent["kind"]): void {
    if (this.#stop.signal.aborted) return;
    if (path !== "" && (kind === "remove" || kind === "rename")) this.#lose(path);
    if (this.#events.size >= LIMITS.trackedMisses) return void (this.#overflowed = true);
    // The only access that Deno reports is the close of a file that was open for writing.
    this.#events.set(path, kind === "access" ? Date.now() : this.#events.get(path));
    this.#handling ??= this.#handle();
  }

  async #handle(): Promise<void> {
    while (this.#events.size > 0 && !this.#stop.signal.aborted) {
      await pause(GATHER_MS, this.#stop.signal);
      const events = this.#events;
      this.#events = new Map();
      for (const [path, written] of events) await this.#target.signalled(path, written);
    }
    this.#handling = undefined;
  }

  /** A watch does not follow a name to another directory. */
  #lose(path: string): void {
    for (const [directory] of this.#watched.within(path)) {
      this.remove(directory);
      this.#polled.add(directory);
    }
  }

  /** Undefined unless it is a directory that can be watched. */
  #identify(directory: string): string | undefined {
    try {
      const { isDirectory, ino, birthtime, mode } = Deno.lstatSync(this.#root.hostPathOf(directory));
      return isDirectory && (mode ?? 0) & 0o400 ? `${ino}:${birthtime?.getTime()}` : undefined;
    } catch {
      return undefined;
    }
  }
}
