import { Budget } from "../../client/budget.ts";
import { errnoOf, LarderError } from "../../protocol/errors.ts";
import { MiB } from "../../protocol/limits.ts";
import type { Stat } from "../../protocol/schemas.ts";
import { counted, formatDuration, formatSize } from "../../protocol/units.ts";
import { AdvisedError, type Outcome } from "../output.ts";
import type { Workspace } from "../workspace.ts";
import { Progress } from "./progress.ts";

/** Files in flight. Each costs a round trip or two, so on a slow link this sets the pace of a tree of small ones. */
const WIDTH = 64;
const BYTES_IN_FLIGHT = 32 * MiB;

/** One thing to copy. */
export interface Item extends Omit<Stat, "version"> {
  from: string;
  to: string;
}

export interface Transfer {
  progress: Progress;
  signal: AbortSignal;
  /** Adds lines to show at the end, whether or not the transfer succeeds. */
  warn(lines: string[]): void;
}

/** One direction of copying. */
export interface Copier {
  /** What the user named, and where it goes. */
  top(transfer: Transfer): Promise<Item>;
  childrenOf(directory: Item, transfer: Transfer): Promise<Item[]>;
  /** Makes the directory, or accepts one that is there. It stays writable until `finishDirectory`. */
  makeDirectory(directory: Item, transfer: Transfer): Promise<void>;
  copyFile(file: Item, transfer: Transfer): Promise<void>;
  copyLink(link: Item): Promise<void>;
  /** Sets its permissions and modification time, now that nothing more will be added to it. */
  finishDirectory(directory: Item): Promise<void>;
}

/**
 * Copies a file or a tree. It lists everything first, so that the progress bar is true and a copy into the tree
 * itself comes to an end. It stops at the first failure, once the files under way have finished.
 */
export async function copyTree(copier: Copier, { client, output }: Workspace, signal: AbortSignal): Promise<Outcome> {
  const started = performance.now();
  using progress = new Progress(output);
  signal.addEventListener("abort", () => progress.stop());
  const warnings: string[] = [];
  const transfer: Transfer = { progress, signal, warn: (lines) => warnings.push(...lines) };
  const { levels, leaves } = await scan(copier, transfer);
  progress.expect(leaves.reduce((sum, { size }) => sum + size, 0));
  // Open files can't be evicted, so those in flight must leave room in a small cache.
  const cacheSize = (await client.stats()).cache.limit;
  const budget = new Budget(Math.min(BYTES_IN_FLIGHT, cacheSize / 4));
  const copied = { files: 0, directories: levels.flat().length, links: 0 };
  try {
    for (const level of levels) await overlap(level, (item) => copier.makeDirectory(item, transfer), signal);
    await overlap(leaves, (item, check) =>
      budget.spend(item.size, async () => {
        check();
        await (item.kind === "file" ? copier.copyFile(item, transfer) : copier.copyLink(item));
        copied[item.kind === "file" ? "files" : "links"]++;
      }), signal);
    for (const level of levels.toReversed()) await overlap(level, (item) => copier.finishDirectory(item), signal);
  } catch (error) {
    if (errnoOf(error) === undefined || levels.length === 0) throw error;
    const count = `${copied.files + copied.links} of ${
      counted(leaves.length, "file")
    } were copied, each of them whole.`;
    throw new AdvisedError(error, [...warnings, count]);
  }
  const what = [
    counted(copied.files, "file"),
    ...copied.directories ? [counted(copied.directories, "directory", "directories")] : [],
    ...copied.links ? [counted(copied.links, "link")] : [],
  ];
  const summary = `copied ${what.join(", ")}: ${formatSize(progress.bytes)}`;
  const lines = [`${summary} in ${formatDuration(performance.now() - started)}`];
  return { result: { ...copied, bytes: progress.bytes }, lines, warnings };
}

/** The directories by depth, and everything else. */
async function scan(copier: Copier, transfer: Transfer): Promise<{ levels: Item[][]; leaves: Item[] }> {
  const levels: Item[][] = [];
  const leaves: Item[] = [];
  for (let found = [await copier.top(transfer)]; found.length > 0;) {
    const level = found.filter(({ kind }) => kind === "directory");
    for (const item of found) if (item.kind !== "directory") leaves.push(item);
    if (level.length > 0) levels.push(level);
    transfer.progress.note = `listing: ${counted(leaves.length, "file")} so far`;
    const children: Item[][] = [];
    await overlap(level, async (item) => void children.push(await copier.childrenOf(item, transfer)), transfer.signal);
    found = children.flat();
  }
  return { levels, leaves };
}

/** Works on several items at once. Work that waited for something calls `check`, which throws once all should stop. */
async function overlap<T>(
  items: T[],
  work: (item: T, check: () => void) => Promise<void>,
  signal: AbortSignal,
): Promise<void> {
  const failure = new AbortController();
  const stop = AbortSignal.any([signal, failure.signal]);
  let next = 0;
  await Promise.all(Array.from({ length: Math.min(WIDTH, items.length) }, async () => {
    try {
      while (next < items.length) {
        stop.throwIfAborted();
        await work(items[next++], () => stop.throwIfAborted());
      }
    } catch (error) {
      failure.abort(error);
    }
  }));
  failure.signal.throwIfAborted();
}

/** The last name of a source as it was typed. `DIR/.` and the root have none: their content is what is copied. */
export function lastNameOf(path: string, separator: RegExp): string | undefined {
  const name = path.split(separator).findLast((name) => name !== "");
  return name === "." || name === ".." ? undefined : name;
}

export function inTheWay(path: string, kind: string): LarderError {
  return new LarderError(kind === "directory" ? "EISDIR" : "ENOTDIR", `${path}: a ${kind} of that name is in the way`);
}
