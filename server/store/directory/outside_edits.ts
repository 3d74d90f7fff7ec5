import { errnoOf, messageOf } from "../../../protocol/errors.ts";
import { joinPath, namesOf, parentOf } from "../../../protocol/paths.ts";
import type { Known } from "./catalog.ts";
import { NotYet } from "./not_yet.ts";
import type { LookOptions } from "./observer.ts";
import type { Parts } from "./parts.ts";
import { isFresh, isRacy } from "./stamp.ts";
import { Turns } from "./turns.ts";
import type { Watched } from "./watcher.ts";

/** Looks at what the watcher points to. The observer reports whatever has changed. */
export class OutsideEdits implements Watched {
  #parts: Parts;
  #turns = new Turns();

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  directories(): string[] {
    return this.#parts.answers.directories();
  }

  async signalled(path: string, writtenAfter: number | undefined): Promise<void> {
    if (this.#turns.due) await this.#turns.next();
    if (!this.#parts.answers.concerns(parentOf(path))) return;
    const doubted = (known: Known): boolean => {
      if (writtenAfter === undefined) return false;
      if (known.hash !== null) return true;
      // With no hash to compare, a doubt costs the file its version, so a write from before the look must raise none.
      return isFresh(known) || (isRacy(known) && writtenAfter > known.checked);
    };
    this.#attempt(() => this.#reach(parentOf(path)) && this.#look(path, { signalled: path !== "", doubted }));
  }

  async scan(directory: string): Promise<boolean> {
    const { root, catalog, answers } = this.#parts;
    if (this.#turns.due) await this.#turns.next();
    let paths: string[] = [];
    let present = true;
    const reach = (): boolean => present = answers.concerns(directory) && this.#reach(directory);
    this.#attempt(() => {
      if (!reach()) return;
      const named = root.namesIn(directory).map((name) => joinPath(directory, name));
      paths = [...new Set([...catalog.pathsIn(directory), ...named.filter((path) => answers.saidMissing(path))])];
    });
    for (const path of paths) {
      if (this.#turns.due) {
        await this.#turns.next();
        if (!this.#attempt(reach)) break;
      }
      this.#attempt(() => this.#look(path, { doubted: isDueForCheck }));
    }
    if (!present) answers.forget(directory);
    return present;
  }

  /** Whether a path still leads to a directory through no link. */
  #reach(directory: string): boolean {
    let path = "";
    if (directory === "") return this.#look(path)?.kind === "directory";
    return namesOf(directory).every((name) => this.#look(path = joinPath(path, name))?.kind === "directory");
  }

  #look(path: string, options?: LookOptions): Known | undefined {
    try {
      const found = this.#parts.observer.look(path, options);
      return typeof found === "object" ? found : undefined;
    } catch (error) {
      if (!(error instanceof NotYet)) throw error;
      // One large file must not hold up the news of all others.
      const again = (): unknown => this.#reach(parentOf(path)) && this.#look(path, { signalled: options?.signalled });
      error.ready.then(() => this.#attempt(again), (failure) => this.#failed(failure));
    }
  }

  #attempt<T>(work: () => T): T | undefined {
    try {
      return work();
    } catch (error) {
      this.#failed(error);
    }
  }

  #failed(error: unknown): void {
    const expected = ["EACCES", "ENOENT", "ENOTDIR", "ENAMETOOLONG", "EHOSTUNREACH"].includes(errnoOf(error) ?? "");
    this.#parts.log(expected ? "debug" : "warn", "could not look for an outside edit", { error: messageOf(error) });
  }
}

/** A large racy file is not read for each lookup, but once, when its stamp has become able to show a rewrite. */
function isDueForCheck(known: Known): boolean {
  if (isRacy({ ctime: known.ctime, checked: Date.now() })) return false;
  return known.hash === null ? isFresh(known) : isRacy(known);
}
