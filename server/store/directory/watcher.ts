import { pause } from "../../../protocol/clock.ts";
import { messageOf } from "../../../protocol/errors.ts";
import { LIMITS } from "../../../protocol/limits.ts";
import type { Log } from "../../../protocol/log.ts";
import { PathTree } from "../../../protocol/path_tree.ts";
import { joinPath } from "../../../protocol/paths.ts";
import { Inotify } from "./inotify.ts";
import type { RootDirectory } from "./root_directory.ts";

/** What a watcher needs of the store. None of it rejects. */
export interface Watched {
  /** Every directory that matters. */
  directories(): string[];
  /** Something happened at `path`. With `writtenAfter`, a program closed it after writing, later than that time. */
  signalled(path: string, writtenAfter: number | undefined): Promise<void>;
  /** Compares a directory's entries with what is known. False if it no longer matters. */
  scan(directory: string): Promise<boolean>;
}

export interface WatchOptions {
  /** How many directories the system is asked to watch. The others are polled. */
  watchLimit?: number;
  /** The least time between two scans of all directories, which find what events have missed. */
  rescanMs?: number;
}

/** Events are taken this often, which also lets the steps of one edit, such as a save by rename, be seen together. */
const GATHER_MS = 50;
const POLL_MS = 200;

/** Finds outside edits without being asked: by the system's events where it can, and by scanning. */
export class Watcher implements AsyncDisposable {
  #root: RootDirectory;
  #target: Watched;
  #log: Log;
  #limit: number;
  #inotify?: Inotify;
  #whyNoEvents?: string;
  #watches = new PathTree<number>();
  #directories = new Map<number, string>();
  /** Directories that need a scan: those with no watch, and once more those that went without for a time. */
  #polled = new Set<string>();
  #lastTaken = Date.now();
  #taking: Promise<void> = Promise.resolve();
  #warned = false;
  #stop = new AbortController();
  #loops: Promise<void>[];

  constructor(root: RootDirectory, options: WatchOptions & { target: Watched; log: Log }) {
    this.#root = root;
    this.#target = options.target;
    this.#log = options.log;
    this.#limit = options.watchLimit ?? LIMITS.watchedDirectories;
    try {
      this.#inotify = new Inotify();
    } catch (error) {
      this.#whyNoEvents = messageOf(error);
    }
    this.#loops = [
      this.#repeat(() => this.catchUp(), { everyMs: GATHER_MS, rest: 0 }),
      this.#repeat(() => this.#poll(), { everyMs: POLL_MS, rest: 5 }),
      this.#repeat(() => this.#rescan(), { everyMs: options.rescanMs ?? 30_000, rest: 20 }),
    ];
  }

  /** To be called before anything in the directory is looked at, so that no change falls between. */
  add(directory: string): void {
    if (!this.#watch(directory)) this.#polled.add(directory);
  }

  remove(directory: string): void {
    this.#polled.delete(directory);
    const watch = this.#watches.get(directory);
    if (watch === undefined) return;
    this.#watches.delete(directory);
    this.#directories.delete(watch);
    this.#inotify?.remove(watch);
  }

  /** Resolves once every event so far has been dealt with. */
  catchUp(): Promise<void> {
    return this.#taking = this.#taking.then(() => this.#takeEvents());
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#stop.abort();
    await Promise.all(this.#loops);
    this.#inotify?.[Symbol.dispose]();
    this.#inotify = undefined;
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

  /** Makes sure that the directory now at this path is watched, if it can be. */
  #watch(directory: string): boolean {
    const before = this.#watches.get(directory);
    if (!this.#inotify || (before === undefined && this.#watches.size >= this.#limit)) return false;
    const watch = this.#inotify.add(this.#root.hostPathOf(directory));
    if (watch !== undefined && watch === before) return true;
    this.remove(directory);
    if (watch === undefined) return false;
    // A directory that has moved keeps its watch, which may still be filed under its old path.
    const former = this.#directories.get(watch);
    if (former !== undefined) {
      this.#watches.delete(former);
      this.#loseTree(former);
      this.#polled.add(former);
    }
    this.#watches.set(directory, watch);
    this.#directories.set(watch, directory);
    return true;
  }

  #loseTree(path: string): void {
    for (const [directory] of this.#watches.within(path)) {
      this.remove(directory);
      this.#polled.add(directory);
    }
  }

  async #takeEvents(): Promise<void> {
    const paths = new Map<string, boolean>();
    const since = this.#lastTaken;
    this.#lastTaken = Date.now();
    for (let taken = 0; taken < LIMITS.watchEvents;) {
      const events = this.#inotify?.take() ?? [];
      if (events.length === 0) break;
      taken += events.length;
      for (const { watch, name, kind } of events) {
        if (kind === "overflow") this.#target.directories().forEach((each) => this.#polled.add(each));
        const directory = this.#directories.get(watch);
        if (directory === undefined) continue;
        if (kind === "lost") this.#loseTree(directory);
        const path = name === "" ? directory : joinPath(directory, name);
        paths.set(path, kind === "written" || (paths.get(path) ?? false));
      }
    }
    for (const [path, written] of paths) {
      if (this.#stop.signal.aborted) return;
      await this.#target.signalled(path, written ? since : undefined);
    }
  }

  async #poll(): Promise<void> {
    for (const directory of [...this.#polled]) {
      if (this.#stop.signal.aborted) return;
      // The scan that follows a new watch finds what happened before it.
      const watched = this.#watch(directory);
      if (watched) this.#polled.delete(directory);
      else this.#polled.add(directory);
      if (!await this.#target.scan(directory)) this.remove(directory);
      else if (!watched) this.#warnOnce();
    }
  }

  async #rescan(): Promise<void> {
    for (const directory of this.#target.directories()) {
      if (this.#stop.signal.aborted) return;
      this.add(directory);
      if (!await this.#target.scan(directory)) this.remove(directory);
    }
  }

  #warnOnce(): void {
    if (this.#warned) return;
    this.#warned = true;
    if (!this.#inotify) return this.#log("info", "outside edits are found by polling", { reason: this.#whyNoEvents });
    this.#log("warn", "some directories can't be watched and are polled; see fs.inotify.max_user_watches", {
      watched: this.#watches.size,
    });
  }
}
