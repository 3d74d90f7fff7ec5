import { join } from "node:path";
import { LarderError, messageOf } from "../../../protocol/errors.ts";
import { parentOf } from "../../../protocol/paths.ts";
import type { Fact } from "../../../protocol/server_methods.ts";
import { withParents } from "../rules.ts";
import { attributesOf, type Known } from "./catalog.ts";
import { type Flushable, flushAll, Flusher } from "./flusher.ts";
import type { Intent } from "./journal.ts";
import { NotYet, whenReady } from "./not_yet.ts";
import { describe } from "./observer.ts";
import type { Parts } from "./parts.ts";
import { PathLocks } from "./path_locks.ts";
import { INDEX_FILE } from "./state.ts";

/** The steps of a change, in order. `docs/storage.md` says what a crash before each one leaves. */
export const STEPS = ["intend", "flush-intent", "keep", "apply", "record", "flush", "finish", "answer"] as const;
export type Step = (typeof STEPS)[number];

/** A change that has been found to be allowed. It holds only for the turn in which it was made. */
export interface Plan {
  /** The resolved names that it makes, replaces or removes. */
  paths: string[];
  /** For a change that moves or retires a version. */
  intent?: Intent;
  /** What it replaces or removes. */
  victim?: Known;
  /** Readies a file that must be durable before the change is made. */
  prepare?(): Flushable;
  /** Makes the change on the disk, by one atomic call. Absent if there is nothing to do. */
  apply?(): void;
}

/** How often a change starts again because what its path leads to has changed while it waited. */
const ATTEMPTS = 50;

/** Carries out changes to names, each in the order of writes that recovery relies on. */
export class Executor implements Disposable {
  #parts: Parts;
  #onStep: (step: Step) => void;
  #locks = new PathLocks();
  #flusher = new Flusher();
  #index: Flushable;
  #historyDirectory: Flushable;

  constructor(parts: Parts, onStep: (step: Step) => void = () => {}) {
    this.#parts = parts;
    this.#onStep = onStep;
    this.#index = this.#flusher.open(join(parts.state.directory, `${INDEX_FILE}-wal`));
    this.#historyDirectory = this.#flusher.open(parts.history.directory);
  }

  open(hostPath: string): Flushable {
    return this.#flusher.open(hostPath);
  }

  /** Flushes the index together with `others`. */
  flush(others: Flushable[]): Promise<void> {
    return flushAll([this.#index, ...others]);
  }

  /**
   * `plan` resolves the paths and throws if the change is not allowed. It is asked again after every wait, and last
   * in the turn that makes the change, so no rename or link can slip in between the check and the deed.
   */
  async run(plan: () => Plan): Promise<Fact[]> {
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      const first = await whenReady(plan);
      using lock = await this.#locks.acquire(first.paths);
      const locked = lock.waited ? await whenReady(plan) : first;
      if (locked.paths.some((path, index) => path !== first.paths[index])) continue;
      const facts = await this.#attempt(locked, plan);
      if (!facts) continue;
      await this.#parts.history.fit().catch((error) => {
        this.#parts.log("warn", "could not trim the history", { error: messageOf(error) });
      });
      this.#onStep("answer");
      return facts;
    }
    throw new LarderError("EAGAIN", "the path keeps changing");
  }

  [Symbol.dispose](): void {
    this.#index[Symbol.dispose]();
    this.#historyDirectory[Symbol.dispose]();
  }

  /** Returns nothing if the plan is no longer the one for which the locks were taken and the intent written. */
  async #attempt(first: Plan, plan: () => Plan): Promise<Fact[] | undefined> {
    const { state, journal, coordinator } = this.#parts;
    const { intent } = first;
    using opened = new DisposableStack();
    const toFlush: Flushable[] = [];
    let id: number | undefined;
    let applied = false;
    let durable = false;
    try {
      if (intent) {
        this.#onStep("intend");
        id = journal.begin(intent);
        this.#onStep("flush-intent");
        await this.flush(first.prepare ? [first.prepare()] : []);
      }
      const facts = await whenReady(() => {
        const now = plan();
        if (JSON.stringify([now.paths, now.intent]) !== JSON.stringify([first.paths, intent])) return undefined;
        if (!now.apply) return this.#factsOf(now.paths);
        const directories = new Set(now.paths.map((path) => this.#parts.root.hostPathOf(parentOf(path))));
        toFlush.splice(0, Infinity, ...Array.from(directories, (path) => opened.use(this.#flusher.open(path))));
        this.#onStep("keep");
        if (now.victim && this.#keep(now.victim)) toFlush.push(this.#historyDirectory);
        this.#onStep("apply");
        now.apply();
        applied = true;
        this.#onStep("record");
        state.mustWrite(() => this.#record(now, id));
        return this.#factsOf(now.paths);
      });
      if (!applied) return facts;
      this.#onStep("flush");
      await this.flush(toFlush);
      durable = true;
      this.#onStep("finish");
      return facts;
    } finally {
      // The caller sees a failure and tells no holder, yet the change is there.
      if (applied && !durable) {
        for (const path of withParents(first.paths)) coordinator.report({ path, tree: first.paths.includes(path) });
      }
      const open = id;
      if (intent && open !== undefined) {
        state.mustWrite(() => applied ? journal.finish(open, { intent, durable }) : journal.cancel(open, intent));
      }
    }
  }

  /** Saves a version for history before its name goes. Says whether it did. */
  #keep(victim: Known): boolean {
    const { root, history, openVersions } = this.#parts;
    if (!history.wants(victim)) return false;
    const hostPath = root.hostPathOf(victim.path);
    if (history.link(victim, hostPath)) return true;
    const content = openVersions.open(victim, hostPath);
    throw new NotYet(history.copy(content, this.#parts.stagingDir).finally(() => content[Symbol.dispose]()));
  }

  #record({ paths, intent }: Plan, id: number | undefined): void {
    const { root, state, catalog, journal, answers } = this.#parts;
    if (intent && id !== undefined) journal.record(id, intent);
    for (const path of intent ? paths.map(parentOf) : withParents(paths)) {
      const known = catalog.get(path);
      const found = root.find(path, known);
      // A file here is an outside program's, and the observer's to give a version.
      if (typeof found === "object" && !found.info.isFile) catalog.put(describe(path, found));
      else if (known) catalog.remove(known);
    }
    state.afterWrite(() => paths.forEach((path) => catalog.get(path) ? answers.present(path) : answers.missing(path)));
  }

  #factsOf(paths: string[]): Fact[] {
    return withParents(paths).map((path) => {
      const known = this.#parts.catalog.get(path);
      return known ? { path, attributes: attributesOf(known) } : { path };
    });
  }
}
