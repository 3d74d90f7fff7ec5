import { pause } from "../../../protocol/clock.ts";
import { errnoOf, LarderError } from "../../../protocol/errors.ts";
import { joinPath, parentOf } from "../../../protocol/paths.ts";
import type { Attributes, Entry } from "../../../protocol/schemas.ts";
import type { Fact, Lookup } from "../../../protocol/server_methods.ts";
import { resolvePathSync } from "../resolve.ts";
import { requirePresent } from "../rules.ts";
import type { Content, Store } from "../store.ts";
import { attributesOf, type Known } from "./catalog.ts";
import { NotYet, whenReady } from "./not_yet.ts";
import type { Parts } from "./parts.ts";
import { indexAfter, isReserved, STATE_NAME } from "./root_directory.ts";
import { isFresh, isRacy, TICK_MS } from "./stamp.ts";
import { Turns } from "./turns.ts";
import type { Watcher } from "./watcher.ts";

/** A lookup, with what the catalog has at its end. */
export interface Located {
  lookup: Lookup;
  known?: Known;
  /** The name is missing, but the host would take it for one that is there. */
  collides: boolean;
}

/** The store's questions. They take no lock: each answer is made in one turn, as is each change. */
export class Reader {
  #parts: Parts;
  #watcher: Watcher;

  constructor(parts: Parts, watcher: Watcher) {
    this.#parts = parts;
    this.#watcher = watcher;
  }

  /** It may throw `NotYet`. */
  locate(path: string, { follow }: { follow: boolean }): Located {
    const { observer, answers } = this.#parts;
    let found: ReturnType<typeof observer.look>;
    const at = (here: string): Attributes | undefined => {
      answers.lookedIn(parentOf(here));
      found = observer.look(here);
      if (found === "reserved") throw new LarderError("EPERM", `${STATE_NAME} belongs to the server`);
      if (found === "special") {
        throw new LarderError("EPERM", "not a file, a directory or a link that Larder can serve");
      }
      if (typeof found === "object") return attributesOf(found);
      answers.missing(here);
    };
    const lookup = resolvePathSync(path, { follow, at });
    const known = lookup.attributes && typeof found === "object" ? found : undefined;
    return { lookup, known, collides: found === "other-spelling" };
  }

  open(path: string): Promise<Lookup & { content?: Content }> {
    let hasWaited = false;
    return whenReady(() => {
      const { lookup, known } = this.locate(path, { follow: true });
      // Only once, since the file may never come to rest.
      if (known?.kind === "file" && known.hash === null && isRacy(known) && !hasWaited) {
        hasWaited = true;
        throw new NotYet(this.#settleDoubts(known));
      }
      return known?.kind === "file" ? { ...lookup, content: this.#openCurrent(known) } : lookup;
    });
  }

  async openVersion(version: number): Promise<Content> {
    const { catalog, history, openVersions } = this.#parts;
    const content = await whenReady(() => {
      const listed = catalog.withVersion(version);
      const current = listed && this.#at(listed.path);
      if (current?.version === version) return this.#openCurrent(current);
      const past = history.get(version);
      return past ? openVersions.open(past, history.hostPathOf(version)) : openVersions.reopen(version);
    });
    if (!content) throw new LarderError("ESTALE");
    try {
      // Even an empty read checks that the file is still that version.
      await content.read(0, 0);
      return content;
    } catch (error) {
      content[Symbol.dispose]();
      throw error;
    }
  }

  async list(path: string, { after, limit }: { after?: string; limit: number }): ReturnType<Store["list"]> {
    const { root, state, answers } = this.#parts;
    const entries: Entry[] = [];
    const turns = new Turns();
    let names: string[] | undefined;
    let next = 0;
    // One entry past the page shows whether there is more.
    const done = (): boolean => next === names?.length || entries.length > limit;
    while (!done()) {
      await whenReady(() => {
        this.#requireDirectory(path);
        answers.lookedIn(path);
        if (!names) {
          names = root.namesIn(path, { continuing: after !== undefined });
          next = after === undefined ? 0 : indexAfter(names, after);
        }
        const ahead = names.slice(next, next + limit + 1 - entries.length);
        const { seen, count, wait } = state.write(() => this.#lookAtSome(path, { names: ahead, turns }));
        entries.push(...seen);
        next += count;
        if (wait) throw wait;
      });
      if (!done()) await turns.next();
    }
    const more = entries.length > limit;
    if (after === undefined && !more) answers.listed(path);
    return { entries: entries.slice(0, limit), more };
  }

  history(path: string, { cursor, limit }: { cursor?: string; limit: number }): ReturnType<Store["history"]> {
    if (cursor !== undefined && !/^\d{1,16}$/.test(cursor)) {
      throw new LarderError("EINVAL", "not a cursor of a history");
    }
    return whenReady(() => {
      const current = this.#at(path);
      const below = Number(cursor ?? Number.MAX_SAFE_INTEGER);
      const past = this.#parts.history.of(path, { below, limit: limit + 1 });
      const all = cursor === undefined && current?.kind === "file" ? [current, ...past] : past;
      const versions = all.slice(0, limit).map(({ version, size, mtime, writer }) => ({
        version,
        size,
        mtime,
        by: writer,
      }));
      return all.length > limit ? { versions, cursor: String(all[limit].version + 1) } : { versions };
    });
  }

  /** What is at a path that was resolved in an earlier turn. Nothing, if it now leads through a link. */
  #at(path: string): Known | undefined {
    try {
      const { lookup, known } = this.locate(path, { follow: false });
      return lookup.via ? undefined : known;
    } catch (error) {
      if (
        isReserved(path.split("/", 1)[0]) || !["EPERM", "ELOOP", "ENOENT", "ENOTDIR"].includes(errnoOf(error) ?? "")
      ) throw error;
    }
  }

  /** The state of a resolved path. It may throw `NotYet`. */
  factOf(path: string): Fact {
    const known = this.#at(path);
    return known ? { path, attributes: attributesOf(known) } : { path };
  }

  /**
   * A file with no hash that was seen while it was being written is doubted later, which ends its version. That must
   * happen before an open that follows the writer's close, and not in the middle of the download.
   */
  async #settleDoubts(known: Known): Promise<void> {
    if (isFresh(known)) await pause(TICK_MS + 1);
    await this.#watcher.catchUp();
    if (!isFresh(known)) return;
    await whenReady(() => {
      if (this.#at(known.path)?.version !== known.version) return;
      this.#parts.observer.look(known.path, { doubted: ({ hash }) => hash === null });
    });
  }

  #openCurrent(known: Known): Content {
    return this.#parts.openVersions.open(known, this.#parts.root.hostPathOf(known.path));
  }

  #requireDirectory(path: string): void {
    const { lookup } = this.locate(path, { follow: false });
    if (lookup.via || requirePresent(lookup).kind !== "directory") throw new LarderError("ENOTDIR");
  }

  /** Stops where the turn is over or a name needs a wait, so that what it has entered in the catalog is kept. */
  #lookAtSome(
    directory: string,
    { names, turns }: { names: string[]; turns: Turns },
  ): { seen: Entry[]; count: number; wait?: NotYet } {
    const seen: Entry[] = [];
    let count = 0;
    for (; count < names.length && !(count > 0 && turns.due); count++) {
      try {
        const found = this.#parts.observer.look(joinPath(directory, names[count]));
        if (typeof found === "object") seen.push({ name: names[count], ...attributesOf(found) });
      } catch (error) {
        if (error instanceof NotYet) return { seen, count, wait: error };
        if (errnoOf(error) !== "ENAMETOOLONG") throw error;
      }
    }
    return { seen, count };
  }
}
