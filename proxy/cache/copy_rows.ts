import { messageOf } from "../../protocol/errors.ts";
import type { Log } from "../../protocol/log.ts";
import { type Range, Ranges } from "../../protocol/ranges.ts";
import type { Blob } from "./blob.ts";
import type { CacheIndex, CopyRow } from "./cache_index.ts";
import { Copy } from "./copy.ts";

/** How long a change that only affects the order of eviction may stay unwritten. */
const LAZY_MS = 1_000;

/**
 * Keeps the index's rows in step with the copies. A write that fails (the disk may be full) is only logged: a row is
 * never trusted without its file, and a file's bytes never change under its name.
 */
export class CopyRows {
  #index: CacheIndex;
  #log: Log;
  #lazy = new Set<Copy>();
  #timer?: ReturnType<typeof setTimeout>;
  /** The ranges of incomplete copies that are known to be on the disk. */
  #checkpoints = new WeakMap<Copy, Range[]>();
  #closed = false;

  constructor(index: CacheIndex, log: Log) {
    this.#index = index;
    this.#log = log;
  }

  static toCopy(row: CopyRow, blob: Blob): Copy {
    const { origin, store, path, checkedAt, cachedAt, version, size, mtime, permissions } = row;
    const attributes = { kind: "file" as const, version, size, mtime, permissions, hash: row.hash ?? undefined };
    const trusted = row.flushed === 1 || row.arrived !== null;
    const copy = new Copy(blob, { origin, store, path, attributes, checkedAt }, { cachedAt, trusted });
    copy.closedTurn = row.closedTurn;
    copy.flushed = row.flushed === 1;
    if (row.arrived !== null) copy.arrived = new Ranges(JSON.parse(row.arrived));
    return copy;
  }

  /** Records a current copy, and forgets any other. */
  save(copy: Copy): void {
    this.#lazy.delete(copy);
    this.#attempt(() => this.#write(copy));
  }

  saveSoon(copy: Copy): void {
    if (this.#closed) return;
    this.#lazy.add(copy);
    this.#timer ??= setTimeout(() => this.#saveLazy(), LAZY_MS);
  }

  /** Says which ranges of an incomplete copy have been flushed. */
  checkpoint(copy: Copy, ranges: Range[]): void {
    this.#checkpoints.set(copy, ranges);
  }

  /** Makes the rows written so far survive a power cut. */
  flushNow(): void {
    this.#attempt(() => this.#index.flushNow());
  }

  together(work: () => void): void {
    let ran = false;
    this.#attempt(() =>
      this.#index.together(() => {
        ran = true;
        work();
      })
    );
    if (!ran) work();
  }

  close(): void {
    this.#saveLazy();
    this.#closed = true;
  }

  #saveLazy(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    const copies = [...this.#lazy];
    this.#lazy.clear();
    this.#attempt(() => this.#index.together(() => copies.forEach((copy) => this.#write(copy))));
  }

  #write(copy: Copy): void {
    if (copy.standing !== "current") return this.#index.copies.delete(copy.blob.name);
    const { origin, store, path, checkedAt, attributes: { version, size, mtime, permissions, hash } } = copy.label;
    this.#index.copies.put({
      ...{ origin, store, path, checkedAt, version, size, mtime, permissions },
      blob: copy.blob.name,
      hash: hash ?? null,
      cachedAt: copy.cachedAt,
      closedTurn: copy.closedTurn,
      flushed: Number(copy.flushed),
      arrived: copy.isComplete ? null : JSON.stringify(this.#checkpoints.get(copy) ?? []),
    });
  }

  #attempt(write: () => void): void {
    if (this.#closed) return;
    try {
      write();
    } catch (error) {
      this.#log("warn", "the cache's index could not be written", { error: messageOf(error) });
    }
  }
}
