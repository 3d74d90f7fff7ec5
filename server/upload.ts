import { createHash } from "node:crypto";
import { existsSync } from "node:fs";
import { nextTurn } from "../protocol/clock.ts";
import { DiskFile, flushPath } from "../protocol/disk_file.ts";
import { errnoOf, LarderError, toLarderError } from "../protocol/errors.ts";
import { LIMITS, MiB } from "../protocol/limits.ts";
import { free } from "../protocol/memory.ts";
import { unpack } from "../protocol/packing.ts";
import { type Range, Ranges } from "../protocol/ranges.ts";
import type { Part } from "../protocol/server_methods.ts";
import type { Pins } from "./pins.ts";

/** Flushing starts in the background each time this much has been written, so that little is left for the commit. */
const FLUSH_BYTES = 4 * MiB;

/**
 * One file being put together from parts. Calls run one after another, in the order made. A byte is written only
 * once, so a repeated part changes nothing and the running hash is always that of the file. It keeps no descriptor
 * between calls.
 */
export class Upload {
  readonly file: string;
  readonly size: number;
  #arrived = new Ranges();
  #hash = createHash("sha256");
  #hashed = 0;
  #queue: Promise<unknown> = Promise.resolve();
  #isDropped = false;
  #unflushed = 0;
  #flushing?: Promise<void>;
  /** The system reports a failed flush only once, so the store's own flush would not see it. */
  #flushFailure?: LarderError;
  /** It explains a gap: sending the upload again would not help. */
  #lackOfSpace?: LarderError;
  /** Bytes handled since other work last had a turn. */
  #sinceTurn = 0;

  constructor(file: string, size: number) {
    this.file = file;
    this.size = size;
  }

  get bytes(): number {
    return this.#arrived.bytes;
  }

  /** Resolves once the calls made so far have ended. */
  async idle(): Promise<void> {
    await this.#queue;
  }

  /** The first ones only, so that an answer stays small. What is left out is sent again, which does no harm. */
  ranges(): Promise<Range[]> {
    return this.#enqueue(() => this.#arrived.toArray().slice(0, LIMITS.pageEntries));
  }

  /** Adds parts, taking their bases from `pins`. */
  add(parts: Part[], pins: Pins): Promise<void> {
    return this.#enqueue(async () => {
      this.#checkWanted();
      try {
        using file = new DiskFile(this.file, { read: true, write: true, create: true, mode: 0o600 });
        for (const part of parts.toSorted((a, b) => a.offset - b.offset)) {
          if ("basis" in part) await this.#copy(file, part, pins);
          else await this.#write(file, part.offset, unpack(part));
        }
      } catch (error) {
        if (errnoOf(error) !== "ENOSPC") throw error;
        throw this.#lackOfSpace = new LarderError("ENOSPC", "no space left on the server");
      }
    });
  }

  /** Throws unless the file is whole and has this hash. Call it once. */
  verify(hash: string): Promise<void> {
    return this.#enqueue(async () => {
      const gap = this.#arrived.firstGap(0, this.size);
      if (gap) {
        throw this.#lackOfSpace ?? new LarderError("ENODATA", `the upload lacks bytes ${gap.start} to ${gap.end}`);
      }
      if (this.#hash.digest("hex") !== hash) throw new LarderError("ENODATA", "the upload does not match its hash");
      this.#unflushed = 0;
      await this.#flushing;
      if (this.#flushFailure) throw this.#flushFailure;
    });
  }

  /** Stops the calls under way and deletes the file, unless the store has taken it. */
  drop(): Promise<void> {
    this.#isDropped = true;
    return this.#enqueue(async () => {
      await this.#flushing;
      // Nearly always the store has, and a look costs far less than a failed call in the thread pool.
      if (existsSync(this.file)) await Deno.remove(this.file);
    });
  }

  #enqueue<T>(work: () => T | Promise<T>): Promise<T> {
    const result = this.#queue.then(work);
    this.#queue = result.catch(() => {});
    return result;
  }

  async #copy(file: DiskFile, part: Extract<Part, { basis: number }>, pins: Pins): Promise<void> {
    const { offset, basis, from, length } = part;
    this.#checkFits(offset, length);
    const gaps = this.#arrived.gaps(offset, offset + length);
    if (gaps.length === 0) return;
    using use = await pins.use(basis);
    if (from + length > use.content.size) throw new LarderError("EINVAL", "a part reaches past the end of its basis");
    for (const { start, end } of gaps) {
      for (let at = start; at < end; at += MiB) {
        await this.#write(file, at, await use.content.read(from + at - offset, Math.min(MiB, end - at)));
      }
    }
  }

  /** Frees `bytes`. */
  async #write(file: DiskFile, offset: number, bytes: Uint8Array): Promise<void> {
    this.#checkFits(offset, bytes.length);
    for (const { start, end } of this.#arrived.gaps(offset, offset + bytes.length)) {
      const fresh = bytes.subarray(start - offset, end - offset);
      file.write(start, fresh);
      this.#arrived.add(start, end);
      this.#unflushed += fresh.length;
      this.#flush();
      if (start === this.#hashed) this.#digest(fresh);
    }
    const { length } = bytes;
    free(bytes);
    await this.#pace(length);
    // This part may have closed a gap, with others waiting behind it.
    const contiguous = this.#arrived.firstGap(this.#hashed, this.size)?.start ?? this.size;
    while (this.#hashed < contiguous) {
      const piece = file.read(this.#hashed, Math.min(MiB, contiguous - this.#hashed));
      if (piece.length === 0) throw new LarderError("ENODATA", "the staged file was cut short");
      this.#digest(piece);
      await this.#pace(piece.length);
    }
  }

  #digest(bytes: Uint8Array): void {
    this.#hash.update(bytes);
    this.#hashed += bytes.length;
  }

  #flush(): void {
    if (this.#flushing || this.#isDropped || this.#unflushed < FLUSH_BYTES) return;
    this.#unflushed = 0;
    this.#flushing = flushPath(this.file)
      .catch((error: unknown) => void (this.#flushFailure = toLarderError(error)))
      .finally(() => this.#flushing = undefined);
  }

  async #pace(bytes: number): Promise<void> {
    this.#sinceTurn += bytes;
    if (this.#sinceTurn < MiB) return;
    this.#sinceTurn = 0;
    await nextTurn();
    this.#checkWanted();
  }

  #checkFits(offset: number, length: number): void {
    if (offset + length > this.size) throw new LarderError("EINVAL", "a part reaches past the end of the upload");
    const joins = !this.#arrived.firstGap(Math.max(0, offset - 1), offset);
    if (this.#arrived.count >= LIMITS.stagedRanges && !joins) {
      throw new LarderError("EMSGSIZE", `an upload may have ${LIMITS.stagedRanges} gaps at a time`);
    }
  }

  #checkWanted(): void {
    if (this.#isDropped) throw new LarderError("ECANCELED", "the upload was dropped");
  }
}
