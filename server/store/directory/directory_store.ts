import { nextTurn, pause } from "../../../protocol/clock.ts";
import { errnoOf, LarderError, messageOf } from "../../../protocol/errors.ts";
import { GiB } from "../../../protocol/limits.ts";
import { type Log, silentLog } from "../../../protocol/log.ts";
import type { Lookup } from "../../../protocol/server_methods.ts";
import type { Author, Changed, Commit, Committed, Content, Coordinator, Retention, Store } from "../store.ts";
import { Executor, type Step } from "./executor.ts";
import { NameChanges } from "./name_changes.ts";
import { whenReady, withSafeErrors } from "./not_yet.ts";
import { OutsideEdits } from "./outside_edits.ts";
import { claimRoot, openParts, type Parts } from "./parts.ts";
import { Publisher } from "./publisher.ts";
import { Reader } from "./reader.ts";
import { findRoot } from "./root_directory.ts";
import { Watcher, type WatchOptions } from "./watcher.ts";

export interface DirectoryOptions extends Partial<Retention>, WatchOptions {
  log?: Log;
  /** Called before each step of a change, so that a test can stop the process there. */
  onStep?: (step: Step) => void;
}

const UPKEEP_MS = 60_000;

/** A store whose files are the ordinary files of a directory. `docs/storage.md` explains its invariants. */
export class DirectoryStore implements Store {
  readonly id: string;
  readonly stagingDir: string;
  readonly coordinator: Coordinator;
  #parts: Parts;
  #reader: Reader;
  #publisher: Publisher;
  #names: NameChanges;
  #resources: AsyncDisposableStack;
  #stop = new AbortController();
  #underWay = new Set<Promise<unknown>>();
  #closed?: Promise<void>;

  static async open(root: string, options: DirectoryOptions = {}): Promise<Store> {
    const { historyAge = 30 * 24 * 3_600_000, historySize = 10 * GiB, log = silentLog } = options;
    const hostPath = findRoot(root);
    await using resources = new AsyncDisposableStack();
    resources.use(await claimRoot(hostPath));
    const parts = resources.use(await openParts(hostPath, { historyAge, historySize, log }));
    const executor = resources.use(new Executor(parts, options.onStep));
    const watcher = resources.use(new Watcher(parts.root, { ...options, target: new OutsideEdits(parts), log }));
    parts.answers.watcher = watcher;
    parts.answers.lookedIn("");
    return new DirectoryStore(parts, { executor, watcher, resources: resources.move() });
  }

  private constructor(
    parts: Parts,
    { executor, watcher, resources }: { executor: Executor; watcher: Watcher; resources: AsyncDisposableStack },
  ) {
    this.id = parts.state.id;
    this.stagingDir = parts.stagingDir;
    this.coordinator = parts.coordinator;
    this.#parts = parts;
    this.#resources = resources;
    this.#reader = new Reader(parts, watcher);
    this.#publisher = new Publisher(parts, { reader: this.#reader, executor });
    this.#names = new NameChanges(parts, { reader: this.#reader, executor });
    void this.#do(() => this.#keepUp());
  }

  lookup(path: string, options: { follow: boolean }): Promise<Lookup> {
    return this.#do(() => whenReady(() => this.#reader.locate(path, options).lookup));
  }

  open(path: string): Promise<Lookup & { content?: Content }> {
    return this.#do(() => this.#reader.open(path));
  }

  openVersion(version: number): Promise<Content> {
    return this.#do(() => this.#reader.openVersion(version));
  }

  list(path: string, page: { after?: string; limit: number }): ReturnType<Store["list"]> {
    return this.#do(() => this.#reader.list(path, page));
  }

  history(path: string, page: { cursor?: string; limit: number }): ReturnType<Store["history"]> {
    return this.#do(() => this.#reader.history(path, page));
  }

  create(path: string, options: Author & { permissions?: number }): Promise<Changed> {
    return this.#do(() => this.#publisher.create(path, options));
  }

  commit(path: string, commit: Commit): Promise<Committed> {
    return this.#do(() => this.#publisher.commit(path, commit));
  }

  committed(upload: string): Promise<Committed | undefined> {
    return this.#do(() => this.#publisher.committed(upload));
  }

  restore(path: string, options: Author & { version: number }): Promise<Committed> {
    return this.#do(() => this.#publisher.restore(path, options));
  }

  unlink(path: string, author: Author): Promise<Changed> {
    return this.#do(() => this.#names.unlink(path, author));
  }

  mkdir(path: string, options: Author & { permissions?: number }): Promise<Changed> {
    return this.#do(() => this.#names.mkdir(path, options));
  }

  rmdir(path: string, author: Author): Promise<Changed> {
    return this.#do(() => this.#names.rmdir(path, author));
  }

  rename(from: string, to: string, options: Author & { noReplace?: boolean }): Promise<Changed> {
    return this.#do(() => this.#names.rename(from, to, options));
  }

  symlink(path: string, options: Author & { target: string }): Promise<Changed> {
    return this.#do(() => this.#names.symlink(path, options));
  }

  setattr(path: string, options: Parameters<Store["setattr"]>[1]): Promise<Changed> {
    return this.#do(() => this.#names.setattr(path, options));
  }

  /** Finishes what is under way first. */
  [Symbol.asyncDispose](): Promise<void> {
    this.#stop.abort();
    return this.#closed ??= Promise.allSettled(this.#underWay).then(() => this.#resources.disposeAsync());
  }

  async #do<T>(work: () => Promise<T>): Promise<T> {
    if (this.#stop.signal.aborted) throw new LarderError("EHOSTUNREACH", "the server is stopping");
    const working = withSafeErrors(work);
    this.#underWay.add(working);
    try {
      return await working;
    } finally {
      this.#underWay.delete(working);
    }
  }

  async #keepUp(): Promise<void> {
    const { state, history, journal, log } = this.#parts;
    const { signal } = this.#stop;
    for (; !signal.aborted; await pause(UPKEEP_MS, signal)) {
      try {
        await history.fit();
        await history.expire(signal);
        journal.expireReceipts();
        state.requireReserve();
        await this.#hashHistory();
      } catch (error) {
        log("warn", "could not tidy the root's state", { error: messageOf(error) });
      }
    }
  }

  /** Only a hash can vouch for an old version once the root has been copied, as every stamp is then new. */
  async #hashHistory(): Promise<void> {
    for (const { version } of this.#parts.history.unhashed()) {
      await nextTurn();
      if (this.#stop.signal.aborted) return;
      try {
        using content = await this.#reader.openVersion(version);
        const stop = (): void => content[Symbol.dispose]();
        this.#stop.signal.addEventListener("abort", stop);
        await content.hash().finally(() => this.#stop.signal.removeEventListener("abort", stop));
      } catch (error) {
        if (errnoOf(error) !== "ESTALE" && errnoOf(error) !== "EACCES") throw error;
      }
    }
  }
}
