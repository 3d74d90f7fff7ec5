import { isWithin, parentOf } from "../../protocol/paths.ts";
import type { Change } from "../../protocol/schemas.ts";

const KEPT = 1_024;

/**
 * The latest changes that the proxy has heard of. An invalidation can overtake the answer that it outdates, so a
 * request notes the log's position when it is sent, and its answer is remembered only if nothing since has touched it.
 */
export class ChangeLog {
  #changes: Change[] = [];
  #position = 0;

  get position(): number {
    return this.#position;
  }

  add(change: Change): void {
    this.#changes[this.#position++ % KEPT] = change;
  }

  touchesPath(position: number, path: string): boolean {
    return this.#any(position, (change) => reaches(change, path));
  }

  touchesListing(position: number, directory: string): boolean {
    return this.#any(position, (change) => reaches(change, directory) || parentOf(change.path) === directory);
  }

  #any(position: number, matches: (change: Change) => boolean): boolean {
    if (this.#position - position > KEPT) return true;
    for (let at = position; at < this.#position; at++) if (matches(this.#changes[at % KEPT])) return true;
    return false;
  }
}

function reaches(change: Change, path: string): boolean {
  return change.tree ? isWithin(path, change.path) : change.path === path;
}
