import { join, resolve } from "node:path";
import { LRUCache } from "lru-cache";
import { errnoOf, LarderError } from "../../../protocol/errors.ts";
import { LIMITS } from "../../../protocol/limits.ts";
import { nameOf, parentOf } from "../../../protocol/paths.ts";
import { isFresh, isRacy, sameStamp, type Stamp, stampOf } from "./stamp.ts";

export const STATE_NAME = ".larder";

/** What is at a path. `target` is set for a symbolic link. */
export interface Found {
  info: Deno.FileInfo;
  target?: string;
}

/** Why a name that the host knows is none of a client's. */
export type Unserved = "reserved" | "special" | "other-spelling";

interface Names extends Stamp {
  checked: number;
  sorted: string[];
}

/** The real path of a root, or an error for its operator. */
export function findRoot(root: string): string {
  try {
    const real = Deno.realPathSync(resolve(root));
    if (Deno.statSync(real).isDirectory) return real;
  } catch (error) {
    if (errnoOf(error) === "ENOENT") throw new LarderError("ENOENT", "the root does not exist; create it first");
    if (errnoOf(error) !== "ENOTDIR") throw error;
  }
  throw new LarderError("ENOTDIR", "the root is not a directory");
}

/** `undefined` if nothing is there. */
export function lstatIfPresent(hostPath: string): Deno.FileInfo | undefined {
  try {
    return Deno.lstatSync(hostPath);
  } catch (error) {
    const errno = errnoOf(error);
    if (errno === "ENOENT" || errno === "ENOTDIR") return undefined;
    throw error;
  }
}

/** As `lstatIfPresent`, and `undefined` too if the way there is barred. */
export function lstatIfReachable(hostPath: string): Deno.FileInfo | undefined {
  try {
    return lstatIfPresent(hostPath);
  } catch (error) {
    if (!["EACCES", "ELOOP", "ENAMETOOLONG"].includes(errnoOf(error) ?? "")) throw error;
  }
}

export function isReserved(path: string): boolean {
  return !path.includes("/") && path.normalize("NFKC").toLowerCase() === STATE_NAME;
}

/** The served tree as the host has it. Every path given here is resolved: all above it was just seen to be directories. */
export class RootDirectory {
  readonly hostPath: string;
  #state: Deno.FileInfo;
  #folds: boolean;
  #names = new LRUCache<string, Names>({
    maxSize: LIMITS.listedNames,
    sizeCalculation: ({ sorted }) => Math.min(sorted.length + 16, LIMITS.listedNames),
  });

  constructor(hostPath: string) {
    this.hostPath = hostPath;
    this.#state = Deno.lstatSync(join(hostPath, STATE_NAME));
    // macOS may tell cases apart and still fold Unicode forms.
    this.#folds = Deno.build.os === "darwin" ||
      lstatIfPresent(join(hostPath, STATE_NAME.toUpperCase()))?.ino === this.#state.ino;
  }

  hostPathOf(path: string): string {
    return path === "" ? this.hostPath : `${this.hostPath}/${path}`;
  }

  /** Whether a rename can bring a staged file into this directory. */
  sharesDevice(directory: string): boolean {
    return Deno.lstatSync(this.hostPathOf(directory)).dev === this.#state.dev;
  }

  /** `spelled` is the stamp that the path had when its spelling was last confirmed. */
  find(path: string, spelled?: Stamp): Found | Unserved | undefined {
    if (isReserved(path)) return "reserved";
    const info = lstatIfPresent(this.hostPathOf(path));
    if (!info) return undefined;
    if (info.isDirectory && info.ino === this.#state.ino && info.dev === this.#state.dev) return "reserved";
    const isInDoubt = this.#mayFold(path, info) && !(spelled && sameStamp(spelled, stampOf(info)));
    if (isInDoubt && !this.#isSpelledSo(path)) return "other-spelling";
    if (info.isFile || info.isDirectory) return { info };
    if (!info.isSymlink) return "special";
    try {
      return { info, target: Deno.readLinkSync(this.hostPathOf(path)) };
    } catch (error) {
      if (error instanceof Deno.errors.InvalidData) return "special";
      throw error;
    }
  }

  /**
   * A directory's names in order. With `continuing`, a long list is given as it was when its first page was read,
   * or paging through a directory that keeps changing would read all of it for every page.
   */
  namesIn(directory: string, { continuing = false } = {}): string[] {
    // Tools that copy trees put a directory's mtime back, and then only its ctime shows that a name has come or gone.
    return this.#namesIn(directory, (cached, stamp) => {
      return (continuing && cached.sorted.length > LIMITS.pageEntries) ||
        (stillHolds(cached, stamp) && !isRacy(cached));
    });
  }

  /** It is asked of each new file, so a racy list will do if it has the name. */
  #isSpelledSo(path: string): boolean {
    const name = nameOf(path);
    const has = (names: string[]): boolean => names[indexAfter(names, name) - 1] === name;
    return has(this.#namesIn(parentOf(path), stillHolds)) || has(this.namesIn(parentOf(path)));
  }

  #namesIn(directory: string, willDo: (cached: Names, stamp: Stamp) => boolean): string[] {
    const hostPath = this.hostPathOf(directory);
    const checked = Date.now();
    const stamp = stampOf(Deno.lstatSync(hostPath));
    const cached = this.#names.get(directory);
    if (cached?.ino === stamp.ino && willDo(cached, stamp)) return cached.sorted;
    // Names that are not UTF-8 may all decode to the same text.
    const sorted = [...new Set(Array.from(Deno.readDirSync(hostPath), ({ name }) => name))].sort();
    this.#names.set(directory, { ...stamp, checked, sorted });
    return sorted;
  }

  #mayFold(path: string, info: Deno.FileInfo): boolean {
    return path !== "" && (this.#folds || info.dev !== this.#state.dev);
  }
}

function stillHolds(cached: Names, stamp: Stamp): boolean {
  return sameStamp(cached, stamp) && !isFresh(cached);
}

/** The index of the first of the sorted `names` that comes after `name`. */
export function indexAfter(names: string[], name: string): number {
  let [low, high] = [0, names.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (names[middle] <= name) low = middle + 1;
    else high = middle;
  }
  return low;
}
