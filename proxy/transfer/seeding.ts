import { nextTurn } from "../../protocol/clock.ts";
import { MiB } from "../../protocol/limits.ts";
import { free } from "../../protocol/memory.ts";
import type { Blob } from "../cache/blob.ts";
import { localOutline, type OutlineSource, planDelta, type Reuse } from "./delta.ts";

/** An older copy that a download takes most of its bytes from. Disposing of it lets that copy go. */
export interface Basis extends Disposable {
  /** If this is the download's own blob, there was no room for both, and the bytes are moved within it. */
  blob: Blob;
  size: number;
}

export interface SeedOptions {
  target: OutlineSource;
  signal: AbortSignal;
  /** Called once it is safe to write the other ranges, with those that the basis will supply. */
  planned(reuses: Reuse[]): void;
  /** Called for each range that is now in place. */
  placed(start: number, end: number): void;
}

/** Fills `blob` with what a new version shares with its basis. */
export async function seed(blob: Blob, basis: Basis, { target, signal, planned, placed }: SeedOptions): Promise<void> {
  const read = (offset: number, length: number): Uint8Array => {
    signal.throwIfAborted();
    return basis.blob.read(offset, length);
  };
  const reuses = await planDelta(target, localOutline({ size: basis.size, read }));
  const move = async ({ offset, from, length }: Reuse, backwards: boolean): Promise<void> => {
    for (let done = 0; done < length; done += MiB) {
      const count = Math.min(MiB, length - done);
      const at = backwards ? length - done - count : done;
      const bytes = read(from + at, count);
      blob.write(offset + at, bytes);
      free(bytes);
      placed(offset + at, offset + at + count);
      await nextTurn();
    }
  };
  if (basis.blob !== blob) {
    planned(reuses);
    for (const reuse of reuses) await move(reuse, false);
    return;
  }
  // Runs that keep their order can be moved like memmove does it, without one overwriting another's source.
  const ordered = keepingOrder(reuses);
  for (const { offset, from, length } of ordered) if (from === offset) placed(offset, offset + length);
  for (const reuse of ordered) if (reuse.from > reuse.offset) await move(reuse, false);
  for (const reuse of ordered.toReversed()) if (reuse.from < reuse.offset) await move(reuse, true);
  planned([]);
}

/** Some runs whose sources follow one another without overlapping. Where two conflict, the longer one stays. */
function keepingOrder(reuses: Reuse[]): Reuse[] {
  const kept: Reuse[] = [];
  for (const reuse of reuses) {
    let fits = kept.length;
    let displaced = 0;
    while (fits > 0 && displaced < reuse.length && kept[fits - 1].from + kept[fits - 1].length > reuse.from) {
      displaced += kept[--fits].length;
    }
    if (displaced < reuse.length) kept.splice(fits, Infinity, reuse);
  }
  return kept;
}
