import type { Settings } from "../../protocol/client_methods.ts";
import type { Clock } from "../../protocol/clock.ts";
import { messageOf } from "../../protocol/errors.ts";
import { LIMITS } from "../../protocol/limits.ts";
import type { Log } from "../../protocol/log.ts";
import { joinPath, parentOf } from "../../protocol/paths.ts";
import type { Change, Mode, Ttr } from "../../protocol/schemas.ts";
import type { Attachment } from "../attachment.ts";
import type { Copies } from "../cache/copies.ts";
import type { Copy } from "../cache/copy.ts";
import type { OriginTtrs } from "../cache/origin_ttrs.ts";
import type { LinkEvents } from "../link.ts";
import { CHECK, type Freshness } from "./freshness.ts";
import { Pull } from "./pull.ts";
import { Push } from "./push.ts";
import { EVERYTHING, type View } from "./view.ts";

/** Invalidated copies are checked together, this long after the first. An open in the meantime makes it needless. */
const SETTLE_MS = 200;

export interface KeeperOptions {
  origin: string;
  mode: Mode;
  /** Absent: the server's. */
  ttr?: Ttr;
  copies: Copies;
  ttrs: OriginTtrs;
  clock: Clock;
  log: Log;
}

/** Keeps a view fresh: runs its freshness mode, follows the link, and checks untrusted copies in batches. */
export class Keeper implements LinkEvents {
  #view: View;
  #options: KeeperOptions;
  #ttr?: Ttr;
  #attachment?: Attachment;
  /** Trees whose copies are due for a check. */
  #due = new Set<string>();
  #timer?: ReturnType<typeof setTimeout>;
  #checking: Promise<void> = Promise.resolve();
  #switching: Promise<void> = Promise.resolve();

  constructor(view: View, options: KeeperOptions) {
    this.#view = view;
    this.#options = options;
    this.#ttr = options.ttr;
    this.#begin(options.mode);
  }

  /** Until a server has said what its time-to-refresh is, in this run or an earlier one, that is 0. */
  get settings(): Settings {
    const { origin, ttrs } = this.#options;
    return { mode: this.#view.freshness.mode, ttr: this.#ttr ?? ttrs.get(origin) ?? 0 };
  }

  /** Changes the settings that are given. A `ttr` of null goes back to the server's. */
  configure({ mode, ttr }: { mode?: Mode; ttr?: Ttr | null }): Promise<void> {
    return this.#switching = this.#switching.then(async () => {
      if (ttr !== undefined) this.#ttr = ttr ?? undefined;
      const old = this.#view.freshness;
      if (mode !== undefined && mode !== old.mode) {
        this.#view.freshness = CHECK;
        await Promise.all([this.#view.forget([EVERYTHING]), old.stop()]);
        this.#begin(mode);
      } else if (ttr !== undefined && old.mode === "pull") await this.#view.announce([EVERYTHING]);
      else return;
      if (!this.#attachment?.isOpen) return;
      await this.#view.freshness.attaching(this.#attachment).catch(() => {/* The next connection does it. */});
    });
  }

  async attaching(attachment: Attachment): Promise<void> {
    const { origin, copies, ttrs } = this.#options;
    const { store, ttr } = attachment.terms;
    ttrs.set(origin, ttr);
    const before = this.#attachment?.terms.store;
    const isNew = before
      ? before !== store
      : copies.currentWithin(origin, "").some(({ label }) => label.store !== store);
    this.#attachment = attachment;
    if (isNew) await this.#view.forget([EVERYTHING]);
    await this.#view.freshness.attaching(attachment);
  }

  attached(): void {
    if (this.#view.freshness.mode !== "check") this.#checkSoon([EVERYTHING]);
  }

  async detached(): Promise<void> {
    if (this.#view.freshness.mode === "push") await this.#view.forget([EVERYTHING]);
  }

  invalidated(changes: Change[]): Promise<void> {
    this.#checkSoon(changes);
    return this.#view.forget(changes);
  }

  async close(): Promise<void> {
    await this.#switching;
    const { freshness } = this.#view;
    this.#view.freshness = CHECK;
    await freshness.stop();
    this.#attachment = undefined;
    clearTimeout(this.#timer);
  }

  #begin(mode: Mode): void {
    this.#view.freshness = this.#make(mode);
    if (mode === "pull") this.#view.recallCopies(this.#attachment?.terms.store);
  }

  #make(mode: Mode): Freshness {
    const { clock } = this.#options;
    if (mode === "check") return CHECK;
    if (mode === "push") {
      return new Push(clock, {
        forgotten: () => this.invalidated([EVERYTHING]),
        lapsed: () => this.#view.announce([EVERYTHING]),
      });
    }
    const ttr = (): number => this.settings.ttr === "never" ? Infinity : this.settings.ttr;
    return new Pull(clock, { ttr, poll: () => this.#check([""]) });
  }

  #checkSoon(changes: Change[]): void {
    // The first connection checks everything, and with a member that can't be reached it may never come.
    if (!this.#attachment) return;
    const { origin, copies } = this.#options;
    for (const { path, tree } of changes) {
      if (tree || copies.current(origin, path)) this.#due.add(path);
    }
    // A listing goes with any change in it, and it may be all that vouched for the copies of the other files there.
    for (const directory of new Set(changes.flatMap(({ path }) => [path, parentOf(path)]))) {
      if (!this.#view.hasListing(directory)) continue;
      const paths = copies.namesBelow(origin, directory).map((name) => joinPath(directory, name));
      for (const path of paths) if (copies.current(origin, path)) this.#due.add(path);
    }
    if (this.#due.size === 0) return;
    this.#timer ??= setTimeout(() => {
      this.#timer = undefined;
      this.#check(this.#due.has("") ? [""] : [...this.#due]);
      this.#due.clear();
    }, SETTLE_MS);
  }

  /** Checks the copies in these trees that can't be relied on. Runs follow one another, and never reject. */
  #check(trees: string[]): Promise<void> {
    const { origin, copies, log } = this.#options;
    return this.#checking = this.#checking.then(async () => {
      const found = [...new Set(trees.flatMap((tree) => copies.currentWithin(origin, tree)))];
      const doubtful = found.filter((copy) => this.#isDoubtful(copy));
      for (let start = 0; start < doubtful.length; start += LIMITS.pageEntries) {
        await this.#validate(
          doubtful.slice(start, start + LIMITS.pageEntries).filter((copy) => this.#isDoubtful(copy)),
        );
      }
    }).catch((error) => log("debug", "copies could not be checked", { error: messageOf(error) }));
  }

  #isDoubtful(copy: Copy): boolean {
    return copy.standing === "current" && this.#view.trustedFor(copy.label.path) <= 0;
  }

  async #validate(batch: Copy[]): Promise<void> {
    const attachment = this.#attachment;
    if (batch.length === 0 || !attachment?.isOpen || this.#view.freshness.mode === "check") return;
    const question = this.#view.ask(attachment.terms.store);
    const copies = batch.map(({ label }) => ({ path: label.path, version: label.attributes.version }));
    const answer = await attachment.call("store.validate", { copies, hold: question.hold });
    const changed: Change[] = [];
    copies.forEach(({ path, version }, index) => {
      const attributes = answer.attributes[index] ?? undefined;
      const isSame = attributes?.version === version;
      if (!isSame) changed.push({ path, tree: true });
      this.#view.learn({ ...question, hold: question.hold && isSame }, { path, attributes });
    });
    if (changed.length > 0) await this.#view.announce(changed);
  }
}
