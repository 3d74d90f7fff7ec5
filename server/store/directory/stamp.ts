import { MiB } from "../../../protocol/limits.ts";

/** What the file system says of a file. While it stays the same, so has the content, unless the file is racy. */
export interface Stamp {
  ino: number;
  size: number;
  mtime: number;
  ctime: number;
}

/** What the store knows of one version's bytes. */
export interface Evidence extends Stamp {
  hash: string | null;
  /** When the bytes were last known to be this version's. */
  checked: number;
}

/** A file up to this size is hashed on the spot whenever its stamp leaves a doubt. That takes about a millisecond. */
export const SMALL_BYTES = 2 * MiB;
/** The kernel stamps files from a clock that may be this far behind. */
export const TICK_MS = 20;
/** Deno reports ctime in whole seconds. */
const CTIME_STEP_MS = 1_000;

export function stampOf(info: Pick<Deno.FileInfo, "ino" | "size" | "mtime" | "ctime">): Stamp {
  return { ino: info.ino ?? 0, size: info.size, mtime: info.mtime?.getTime() ?? 0, ctime: info.ctime?.getTime() ?? 0 };
}

export function sameStamp(a: Stamp, b: Stamp): boolean {
  return a.ino === b.ino && a.size === b.size && a.mtime === b.mtime && a.ctime === b.ctime;
}

/** Whether the file was checked so soon after a change that a rewrite which restored its mtime would not show. */
export function isRacy({ ctime, checked }: { ctime: number; checked: number }): boolean {
  return Math.abs(checked - ctime) < CTIME_STEP_MS + TICK_MS;
}

/** Whether it was checked so soon after a write that even an ordinary second write would not show. */
export function isFresh({ mtime, checked }: { mtime: number; checked: number }): boolean {
  return Math.abs(checked - mtime) < TICK_MS;
}

/**
 * The evidence once Larder itself has linked, renamed or changed the mode of a file that it had just looked at.
 * A small file becomes racy again. A large one does not, or each rename would cost a reading of all of it.
 */
export function withOwnCtime<T extends Evidence>(known: T, ctime: number): T {
  const trusted = known.size > SMALL_BYTES && !isRacy(known);
  const checked = known.size <= SMALL_BYTES ? Date.now() : trusted ? ctime + CTIME_STEP_MS + TICK_MS : ctime + TICK_MS;
  return { ...known, ctime, checked };
}
