import { Buffer } from "node:buffer";
import { MiB } from "../../protocol/limits.ts";
import type { VersionSource } from "./remote_version.ts";

/** What the streams of one proxy may hold in memory, read ahead, together. */
export class ReadAheadBudget {
  left: number = 64 * MiB;
}

interface Piece {
  start: number;
  end: number;
  bytes: Promise<Uint8Array>;
}

export interface StreamOptions {
  size: number;
  budget: ReadAheadBudget;
  /** The start of the file, if the open brought it. */
  first?: Uint8Array;
}

/** Reads a version that is not cached. While reads follow one another, it keeps the link full ahead of them. */
export class Stream implements Disposable {
  #source: VersionSource;
  #size: number;
  #budget: ReadAheadBudget;
  /** Pieces that have been asked for, with no gaps between them. */
  #pieces: Piece[] = [];
  /** How many bytes have been read in a row. */
  #run = 0;

  /** It does not take over `source`. */
  constructor(source: VersionSource, { size, budget, first }: StreamOptions) {
    this.#source = source;
    this.#size = size;
    this.#budget = budget;
    if (first?.length) this.#push({ start: 0, end: first.length, bytes: Promise.resolve(first) });
  }

  /** The range must lie within the file. */
  async read(offset: number, length: number): Promise<Uint8Array> {
    const end = offset + length;
    if (offset < (this.#pieces[0]?.start ?? Infinity) || offset > this.#pieces.at(-1)!.end) this.#reset();
    while (this.#pieces.length > 1 && this.#pieces[0].end <= offset) this.#discard(0, 1);
    const { piece, size: windowSize } = this.#source.window;
    const horizon = Math.min(this.#size, end + Math.min(2 * this.#run, 2 * windowSize));
    this.#run += length;
    for (let start = this.#pieces.at(-1)?.end ?? offset; start < horizon; start = this.#pieces.at(-1)!.end) {
      if (start >= end && this.#budget.left <= 0) break;
      const count = Math.min(piece, (horizon > end ? this.#size : end) - start);
      const bytes = this.#source.window.run(count, () => this.#source.read(start, count));
      this.#push({ start, end: start + count, bytes });
    }
    const needed = this.#pieces.filter((piece) => piece.start < end && piece.end > offset);
    return Buffer.concat(
      await Promise.all(
        needed.map(async ({ start, bytes }) => (await bytes).subarray(Math.max(0, offset - start), end - start)),
      ),
    );
  }

  [Symbol.dispose](): void {
    this.#reset();
  }

  #push(piece: Piece): void {
    // A failure is only for the reads that are waiting. A later one asks again, as the link may be back by then.
    piece.bytes.catch(() => {
      const index = this.#pieces.indexOf(piece);
      if (index >= 0) this.#discard(index, Infinity);
    });
    this.#pieces.push(piece);
    this.#budget.left -= piece.end - piece.start;
  }

  #discard(first: number, count: number): void {
    for (const { start, end } of this.#pieces.splice(first, count)) this.#budget.left += end - start;
  }

  #reset(): void {
    this.#discard(0, Infinity);
    this.#run = 0;
  }
}
