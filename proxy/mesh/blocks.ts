import { Buffer } from "node:buffer";
import { LRUCache } from "lru-cache";
import { MiB } from "../../protocol/limits.ts";
import type { Range } from "../../protocol/ranges.ts";
import { BLOCK_BYTES } from "../../protocol/server_methods.ts";
import type { Pacer } from "../transfer/window.ts";
import { Semaphore } from "../transfer/semaphore.ts";

/** What one download has in flight from holders. */
export const HOLDER_WINDOW = { size: 4 * MiB, piece: BLOCK_BYTES };

export function rangeOf(block: number, size: number): Range {
  return { start: block * BLOCK_BYTES, end: Math.min(size, (block + 1) * BLOCK_BYTES) };
}

/** Reads a range by reading its part of each block, side by side. */
export async function readByBlock(
  { start, end }: Range,
  read: (block: number, part: Range) => Promise<Uint8Array>,
): Promise<Uint8Array> {
  const parts: Promise<Uint8Array>[] = [];
  for (let block = Math.floor(start / BLOCK_BYTES); block * BLOCK_BYTES < end; block++) {
    parts.push(read(block, { start: Math.max(start, block * BLOCK_BYTES), end: rangeOf(block, end).end }));
  }
  return parts.length === 1 ? await parts[0] : Buffer.concat(await Promise.all(parts));
}

/** A copy, since the block may be remembered. */
export function partOf(block: Uint8Array, { start, end }: Range): Uint8Array {
  return new Uint8Array(block.subarray(start % BLOCK_BYTES, start % BLOCK_BYTES + end - start));
}

/** Remembers the latest results of `load`, so that reads that straddle a block or a page don't fetch it twice. */
export function recent<T>(max: number, load: (index: number) => Promise<T>): (index: number) => Promise<T> {
  const results = new LRUCache<number, Promise<T>>({ max });
  return (index) => {
    const known = results.get(index);
    if (known) return known;
    const result = load(index);
    results.set(index, result);
    result.catch(() => results.delete(index));
    return result;
  };
}

/**
 * Paces one download by itself. Reads that wait for a holder must take no room in the window of the origin's link:
 * two members that each lead the other's download would stop both.
 */
export class OwnPacer implements Pacer {
  #shape: () => { size: number; piece: number };
  #semaphore = new Semaphore(() => this.size);

  constructor(shape: () => { size: number; piece: number }) {
    this.#shape = shape;
  }

  get size(): number {
    return this.#shape().size;
  }

  get piece(): number {
    return this.#shape().piece;
  }

  async start<T>(bytes: number, transfer: () => Promise<T>): Promise<{ done: Promise<T> }> {
    await this.#semaphore.acquire(bytes);
    const done = transfer().finally(() => this.#semaphore.release(bytes));
    done.catch(() => {/* The caller gets it a turn later. */});
    return { done };
  }

  run<T>(bytes: number, transfer: () => Promise<T>): Promise<T> {
    return this.#semaphore.run(bytes, transfer);
  }
}
