import { LRUCache } from "lru-cache";
import { LIMITS } from "../../../protocol/limits.ts";
import { parentOf } from "../../../protocol/paths.ts";

/**
 * What this run has told others beyond the names in the catalog. Only that can be out of date in a proxy, so only
 * these directories need watching, and a name seen for the first time is news only where it was said to be missing.
 */
export class Answers {
  /** True where any name that is not in the catalog counts as said to be missing. */
  #directories: LRUCache<string, boolean>;
  #misses: LRUCache<string, true>;
  /** Is told of each directory that comes to matter, and of each that no longer does. */
  watcher?: { add(directory: string): void; remove(directory: string): void };

  /** `onForgotten` must see to it that nobody goes on trusting what was said of that directory. */
  constructor(onForgotten: (directory: string) => void) {
    this.#directories = new LRUCache({
      maxSize: LIMITS.trackedDirectories,
      sizeCalculation: () => 1,
      disposeAfter: (_, directory, reason) => {
        if (reason === "set") return;
        this.watcher?.remove(directory);
        if (reason === "evict") onForgotten(directory);
      },
    });
    this.#misses = new LRUCache({
      maxSize: LIMITS.trackedMisses,
      sizeCalculation: () => 1,
      disposeAfter: (_, path, reason) => reason === "evict" && this.listed(parentOf(path)),
    });
  }

  directories(): string[] {
    return [...this.#directories.keys()];
  }

  concerns(directory: string): boolean {
    return this.#directories.has(directory);
  }

  lookedIn(directory: string): void {
    if (this.#directories.get(directory) !== undefined) return;
    this.#directories.set(directory, false);
    this.watcher?.add(directory);
  }

  listed(directory: string): void {
    this.lookedIn(directory);
    this.#directories.set(directory, true);
  }

  missing(path: string): void {
    this.#misses.set(path, true);
  }

  present(path: string): void {
    this.#misses.delete(path);
  }

  saidMissing(path: string): boolean {
    return this.#misses.has(path) || this.#directories.peek(parentOf(path)) === true;
  }

  /** For a directory that is gone. */
  forget(directory: string): void {
    this.#directories.delete(directory);
  }
}
