import type { Clock } from "../../protocol/clock.ts";
import { messageOf } from "../../protocol/errors.ts";
import type { Log } from "../../protocol/log.ts";
import { joinPath, parentOf } from "../../protocol/paths.ts";
import type { Change, Entry } from "../../protocol/schemas.ts";
import type { Fact, Lookup } from "../../protocol/server_methods.ts";
import { type Copies, NEVER_CHECKED } from "../cache/copies.ts";
import type { Coherence, FileSystem } from "../file_system.ts";
import { ChangeLog } from "./change_log.ts";
import { CHECK, type Freshness, type Moment, momentOf } from "./freshness.ts";
import { type Known, KnownPaths } from "./known_paths.ts";

export const EVERYTHING: Change = { path: "", tree: true };

/** A request, as it stood when it was sent. */
export interface Question {
  store: string;
  asked: Moment;
  /** In the change log. */
  position: number;
  /** Whether the server was asked to track the answer. */
  hold: boolean;
}

export interface ViewOptions {
  origin: string;
  copies: Copies;
  clock: Clock;
  log: Log;
}

export interface OwnChange {
  /** How many of the facts are about names that were replaced. The rest are only about attributes. */
  own: number;
  /** The paths as they were sent, in the order of the facts. */
  asked?: string[];
  cause?: FileSystem;
}

type Listener = Parameters<Coherence["subscribe"]>[0];

/**
 * What a proxy believes about one store's names. Every answer and every invalidation passes through here, to be
 * remembered if the freshness mode allows, and to supersede or drop the copies that it outdates.
 */
export class View implements Coherence {
  freshness: Freshness = CHECK;
  #options: ViewOptions;
  #known = new KnownPaths((path) => this.announce([{ path, tree: true }]));
  #log = new ChangeLog();
  #listeners = new Set<Listener>();

  constructor(options: ViewOptions) {
    this.#options = options;
  }

  /** Call it just before a request is sent, and hand the result to `learn` with the answer. */
  ask(store: string): Question {
    const hold = this.freshness.mode === "push";
    return { store, asked: momentOf(this.#options.clock), position: this.#log.position, hold };
  }

  /** Whether nothing that the proxy has heard of since `question` outdates what it learned of `path`. */
  isUntouched(question: Question, path: string): boolean {
    return !this.#log.touchesPath(question.position, path);
  }

  /** What may be said of `path` without asking. */
  recall(path: string, follow: boolean): Known | undefined {
    const known = this.#known.recall(path, follow);
    return known && this.freshness.trustFor(known.asked) > 0 ? known : undefined;
  }

  recallListing(directory: string): Entry[] | undefined {
    const listing = this.#known.recallListing(directory);
    return listing && this.freshness.trustFor(listing.asked) > 0 ? listing.entries : undefined;
  }

  hasListing(directory: string): boolean {
    return this.#known.hasListing(directory);
  }

  trustedFor(path: string): number {
    const known = this.#known.recall(path, false);
    return known ? Math.max(0, this.freshness.trustFor(known.asked)) : 0;
  }

  /** Takes in the answer to a lookup. `request` is the path as it was asked for, if links may have been followed. */
  learn(question: Question, lookup: Lookup, request?: { path: string; follow: boolean }): void {
    if (!this.isUntouched(question, lookup.path)) return;
    this.#reconcile(question, lookup);
    // Copies are filed under resolved paths, so any under a name that leads through a link are outdated.
    if (request && request.path !== lookup.path) this.#reconcile(question, { path: request.path });
    if (this.freshness.mode === "pull") this.#forgetContradicted(lookup, request);
    if (!this.#mayRemember(question, lookup)) return;
    this.#known.record(lookup, question.asked);
    if (request && request.path !== lookup.path && question.position === this.#log.position) {
      const { path, attributes, missing } = lookup;
      this.#known.recordAlias(request, { lookup: { path, attributes, missing }, asked: question.asked });
    }
  }

  /** Takes in one page of a directory, or with `isWhole` all of it. */
  learnListing(question: Question, listing: Lookup & { entries: Entry[] }, isWhole: boolean): void {
    const { origin, copies } = this.#options;
    if (this.#log.touchesListing(question.position, listing.path)) return;
    const unlisted = new Set(isWhole ? copies.namesBelow(origin, listing.path) : []);
    for (const { name, ...attributes } of listing.entries) {
      const lookup = { path: joinPath(listing.path, name), attributes };
      unlisted.delete(name);
      this.#reconcile(question, lookup);
      if (this.freshness.mode === "pull") this.#known.record(lookup, question.asked);
    }
    for (const name of unlisted) {
      const path = joinPath(listing.path, name);
      this.#reconcile(question, { path });
      if (this.freshness.mode === "pull") this.#known.forget({ path, tree: true });
    }
    if (isWhole && question.hold && this.freshness.mode === "push") this.#known.recordListing(listing, question.asked);
  }

  /** Takes in a change that this proxy made. The promise is that of `announce`. */
  learnChange(question: Question, facts: Fact[], { own, asked = [], cause }: OwnChange): Promise<void> {
    if (this.freshness.mode === "pull") {
      for (const [index, path] of asked.entries()) if (path !== facts[index].path) this.#forgetDetour(path);
    }
    const current = facts.filter(({ path }) => this.isUntouched(question, path));
    const changes = facts.map(({ path }, index) => ({ path, tree: index < own }));
    for (const change of changes) this.#forgetOwn(change);
    for (const { path, attributes } of current) {
      const lookup: Lookup = attributes ? { path, attributes } : { path, missing: "name" };
      this.#reconcile(question, lookup);
      if (this.#mayRemember(question, lookup)) this.#known.record(lookup, question.asked);
    }
    for (const fact of facts.slice(0, own)) this.#options.copies.outdate(this.#options.origin, fact);
    return this.announce(changes, cause);
  }

  /** Stops relying on paths at which this proxy's own change failed: it may have happened, or have met a surprise. */
  doubt(paths: string[], cause?: FileSystem): Promise<void> {
    const changes = paths.flatMap((path) => [{ path, tree: true }, { path: parentOf(path), tree: false }]);
    for (const change of changes) this.#forgetOwn(change);
    return this.announce(changes, cause);
  }

  /** Drops what others' changes outdate, at once, and resolves when every listener has done the same. */
  forget(changes: Change[]): Promise<void> {
    const untracked = new Set<string>();
    for (const change of changes) {
      this.#log.add(change);
      for (const directory of this.#known.forget(change)) untracked.add(directory);
    }
    return this.announce([...changes, ...[...untracked].map((path) => ({ path, tree: true }))]);
  }

  /**
   * In pull mode, relies on each copy from when it was last checked, as it may have been before a restart. `only` is
   * the server's store, once that is known.
   */
  recallCopies(only?: string): void {
    const { origin, copies, clock } = this.#options;
    const now = momentOf(clock);
    for (const { label: { store, path, attributes, checkedAt } } of copies.currentWithin(origin, "")) {
      if (checkedAt === NEVER_CHECKED || checkedAt > now.wall || store !== (only ?? store)) continue;
      this.#known.record({ path, attributes }, { wall: checkedAt, monotonic: now.monotonic - (now.wall - checkedAt) });
    }
  }

  subscribe(listener: Listener): Disposable {
    this.#listeners.add(listener);
    return { [Symbol.dispose]: () => this.#listeners.delete(listener) };
  }

  /** Tells the listeners not to rely on something. It never rejects. */
  async announce(changes: Change[], cause?: FileSystem): Promise<void> {
    if (this.#listeners.size === 0) return;
    const results = await Promise.allSettled([...this.#listeners].map(async (hear) => await hear(changes, cause)));
    for (const result of results) {
      if (result.status === "fulfilled") continue;
      this.#options.log("error", "a listener failed", { error: messageOf(result.reason) });
    }
  }

  #forgetOwn(change: Change): void {
    this.#log.add(change);
    this.#known.forgetOwn(change);
  }

  /** No invalidation tells pull that a name has gone, or has become a link: an answer is all that it gets. */
  #forgetContradicted({ path, attributes }: Lookup, request?: { path: string }): void {
    if (!attributes) this.#known.forget({ path, tree: true });
    if (request && request.path !== path) this.#forgetDetour(request.path);
  }

  /** `path` has turned out to lead through a link, so what was known of it as a file or a directory is outdated. */
  #forgetDetour(path: string): void {
    const known = this.#known.recall(path, false)?.lookup;
    if (known?.path === path && known.attributes?.kind !== "symlink") this.#known.forget({ path, tree: true });
  }

  /** Pull remembers only what exists, so that a new file is found at once even when nothing ever expires. */
  #mayRemember(question: Question, lookup: Lookup): boolean {
    if (this.freshness.mode !== "pull") return this.freshness.mode === "push" && question.hold;
    return lookup.attributes !== undefined;
  }

  #reconcile({ store, asked }: Question, { path, attributes }: Lookup): void {
    this.#options.copies.reconcile({ origin: this.#options.origin, store, path, attributes, checkedAt: asked.wall });
  }
}
