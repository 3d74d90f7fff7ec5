import { hash, randomInt } from "node:crypto";
import { LRUCache } from "lru-cache";
import { LIMITS } from "../../protocol/limits.ts";

/** A name in the directory that has this inode number. */
export interface Place {
  directory: number;
  name: string;
}

/**
 * Gives each name its `st_ino`. It is a hash of the place, so that it survives new versions, the kernel's forgetting
 * and a remount without being stored. Only the exceptions are remembered: a renamed file takes its number along.
 */
export class InodeNumbers {
  readonly #taken = new Set<number>();
  /** Those of files that have lost their name and are still in use. */
  readonly #reserved = new Set<number>();
  readonly #exceptions = new LRUCache<string, number>({
    maxSize: LIMITS.knownPaths,
    sizeCalculation: () => 1,
    dispose: (inode) => this.#taken.delete(inode),
  });

  /** `salt` sets them apart from another mount's, since /proc tells an open file by its number alone. */
  constructor(readonly salt: string) {}

  at(place: Place): number {
    const key = keyOf(place);
    const remembered = this.#exceptions.get(key);
    if (remembered !== undefined) return remembered;
    const hashed = parseInt(hash("sha256", `${this.salt}/${key}`).slice(0, 13), 16);
    if (!this.#taken.has(hashed) && !this.#reserved.has(hashed)) return hashed;
    const inode = randomInt(2 ** 32, 2 ** 48);
    this.#remember(place, inode);
    return inode;
  }

  move(inode: number, { from, to }: { from: Place; to: Place }): void {
    this.release(from);
    this.#remember(to, inode);
  }

  release(place: Place): void {
    this.#exceptions.delete(keyOf(place));
  }

  /** Keeps a number from every name until the result is disposed of. */
  reserve(inode: number): Disposable {
    this.#reserved.add(inode);
    return { [Symbol.dispose]: () => this.#reserved.delete(inode) };
  }

  #remember(place: Place, inode: number): void {
    this.#exceptions.set(keyOf(place), inode);
    this.#taken.add(inode);
  }
}

function keyOf({ directory, name }: Place): string {
  return `${directory}/${name}`;
}
