import { pause } from "../../../protocol/clock.ts";
import { LarderError } from "../../../protocol/errors.ts";
import { CLUSTER_LIMITS, GiB } from "../../../protocol/limits.ts";
import { type Log, silentLog } from "../../../protocol/log.ts";
import type { Lookup } from "../../../protocol/server_methods.ts";
import type { Author, Changed, Commit, Committed, Content, Retention, Store } from "../store.ts";
import { type Backend, openBackend } from "./backend.ts";
import { Chore } from "./chore.ts";
import { collectGarbage, pruneHistory } from "./collector.ts";
import { ClusterCoordinator } from "./coordinator.ts";
import { Database, detailOf, isBrokenReference } from "./database.ts";
import * as edits from "./edits.ts";
import { ObjectCache } from "./object_cache.ts";
import { Objects } from "./objects.ts";
import type { ClusterLimits, ClusterOptions } from "./options.ts";
import { type Effect, type Plan, type Published, Publisher } from "./publisher.ts";
import { findVersion, listEntries, listHistory, type StoredVersion } from "./queries.ts";
import { retry } from "./retry.ts";
import { Tree } from "./tree.ts";
import { makeWorkDirectory, type WorkDirectory } from "./work_directory.ts";

export interface ClusterStoreOptions extends ClusterOptions, Partial<Retention> {
  log?: Log;
  limits?: Partial<ClusterLimits>;
}

/** A busy server prunes history this often, and not after every change. */
const PRUNE_PAUSE_MS = 1_000;

/** A store that any number of servers share: names, versions and leases in PostgreSQL, and content in S3. */
export class ClusterStore implements Store {
  readonly id: string;
  readonly stagingDir: string;
  readonly coordinator: ClusterCoordinator;
  #backend: Backend;
  #retention: Retention;
  #publisher: Publisher;
  #objects: Objects;
  #cache: ObjectCache;
  #pruning: Chore;
  #parts: AsyncDisposableStack;
  #closed = new AbortController();

  static async open(options: ClusterStoreOptions, { create = true } = {}): Promise<ClusterStore> {
    const limits = { ...CLUSTER_LIMITS, ...options.limits };
    await using parts = new AsyncDisposableStack();
    const directory = parts.use(await makeWorkDirectory());
    const backend = parts.use(await openBackend(options, { limits, create }));
    const store = new ClusterStore({ backend, directory, parts: parts.move() }, options);
    try {
      await store.coordinator.start();
    } catch (error) {
      await store[Symbol.asyncDispose]();
      throw error;
    }
    return store;
  }

  private constructor(
    { backend, directory, parts }: { backend: Backend; directory: WorkDirectory; parts: AsyncDisposableStack },
    { store, historyAge = 30 * 86_400_000, historySize = 10 * GiB, log = silentLog }: ClusterStoreOptions,
  ) {
    const { limits } = backend;
    this.id = backend.id;
    this.stagingDir = directory.staging;
    this.#backend = backend;
    this.#retention = { historyAge, historySize };
    this.#objects = new Objects(backend);
    this.#cache = parts.use(new ObjectCache(backend, directory.objects));
    // Leases have connections of their own, so that they never queue behind requests that wait for a lock.
    const leaseDatabase = new Database(store, { ...limits, connections: 2 });
    this.coordinator = parts.use(new ClusterCoordinator(leaseDatabase, log));
    this.#publisher = new Publisher(backend.database, this.coordinator);

    const schedule = {
      everyMs: () => limits.collectMs,
      failed: (error: unknown) =>
        log("warn", "the store's upkeep failed, and will be tried again", {
          error: detailOf(error),
        }),
    };
    const prune = () => pruneHistory(backend, this.#retention).then(() => pause(PRUNE_PAUSE_MS, this.#closed.signal));
    this.#pruning = new Chore(prune, schedule);
    const chores = [
      this.#pruning,
      new Chore(() => this.#objects.renew(), schedule),
      new Chore(() => collectGarbage(backend), schedule),
    ];
    this.#pruning.wake();
    // The services are cut off first, so that a stop doesn't wait for a long collection or for an outage.
    parts.defer(async () => {
      this.#closed.abort();
      await Promise.all([...chores, leaseDatabase, backend].map((part) => part[Symbol.asyncDispose]()));
    });
    this.#parts = parts;
  }

  lookup(path: string, options: { follow: boolean }): Promise<Lookup> {
    return this.#backend.database.run((sql) => new Tree(sql).lookup(path, options));
  }

  async open(path: string): Promise<Lookup & { content?: Content }> {
    const { tree, found } = await this.#backend.database.run(async (sql) => {
      const tree = new Tree(sql, { withObjects: true });
      return { tree, found: await tree.lookup(path, { follow: true }) };
    });
    if (found.attributes?.kind !== "file") return found;
    const objects = tree.at(found.path)!.objects!;
    return { ...found, content: this.#content({ path: found.path, attributes: found.attributes, objects }) };
  }

  async openVersion(version: number): Promise<Content> {
    const stored = await this.#backend.database.run((sql) => findVersion(sql, version));
    if (!stored) throw new LarderError("ESTALE");
    return this.#content(stored);
  }

  list(path: string, page: { after?: string; limit: number }): ReturnType<Store["list"]> {
    return this.#backend.database.run((sql) => listEntries(sql, path, page));
  }

  history(path: string, page: { cursor?: string; limit: number }): ReturnType<Store["history"]> {
    return this.#backend.database.run((sql) => listHistory(sql, path, page));
  }

  create(path: string, author: Author & { permissions?: number }): Promise<Changed> {
    return this.#publish({ paths: [path], follow: true, author, make: (draft) => edits.create(draft, author) });
  }

  async commit(path: string, commit: Commit): Promise<Committed> {
    // A server that stalled for a whole grace period may have lost its objects. The staged file is still there.
    const committed = await this.#change(async () => {
      using held = await this.#objects.upload(commit);
      return await this.#publisher.publish({
        paths: [path],
        follow: true,
        author: commit,
        upload: commit.upload,
        make: (draft) => edits.commit(draft, { ...commit, objects: held.names }),
      });
    });
    // The commit stands whatever happens to this file, and the work directory goes when the server stops.
    await Deno.remove(commit.file).catch(() => {});
    return committed;
  }

  committed(upload: string): Promise<Committed | undefined> {
    return this.#publisher.recall<edits.Versioned>(upload);
  }

  restore(path: string, author: Author & { version: number }): Promise<Committed> {
    return this.#publish({ paths: [path], follow: true, author, make: (draft) => edits.restore(draft, author) });
  }

  unlink(path: string, author: Author): Promise<Changed> {
    return this.#publish({ paths: [path], follow: false, author, make: edits.unlink });
  }

  mkdir(path: string, author: Author & { permissions?: number }): Promise<Changed> {
    return this.#publish({ paths: [path], follow: false, author, make: (draft) => edits.mkdir(draft, author) });
  }

  rmdir(path: string, author: Author): Promise<Changed> {
    return this.#publish({ paths: [path], follow: false, author, make: edits.rmdir });
  }

  rename(from: string, to: string, author: Author & { noReplace?: boolean }): Promise<Changed> {
    return this.#publish({ paths: [from, to], follow: false, author, make: (draft) => edits.rename(draft, author) });
  }

  symlink(path: string, author: Author & { target: string }): Promise<Changed> {
    return this.#publish({ paths: [path], follow: false, author, make: (draft) => edits.symlink(draft, author) });
  }

  setattr(path: string, author: Author & { follow: boolean; permissions?: number; mtime?: number }): Promise<Changed> {
    const { follow } = author;
    return this.#publish({ paths: [path], follow, author, make: (draft) => edits.setattr(draft, author) });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#parts.disposeAsync();
  }

  #publish<T extends Effect>(plan: Plan<T>): Promise<Published<T>> {
    return this.#change(() => this.#publisher.publish(plan));
  }

  /** Collectors lock no paths, so one may delete a ghost or an object that `attempt` is about to refer to. */
  async #change<T>(attempt: () => Promise<T>): Promise<T> {
    const { patienceMs } = this.#backend.limits;
    const published = await retry(attempt, { patienceMs, isPassing: isBrokenReference, signal: this.#closed.signal });
    this.#pruning.wake();
    return published;
  }

  #content({ path, attributes, objects }: StoredVersion): Content {
    const held = this.#objects.hold(objects);
    return {
      path,
      attributes,
      size: attributes.size,
      read: this.#cache.reader(objects, attributes.size),
      hash: () => Promise.resolve(attributes.hash!),
      [Symbol.dispose]: () => held[Symbol.dispose](),
    };
  }
}
