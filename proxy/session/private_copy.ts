import { type ByteSource, piecesOf } from "../../protocol/content.ts";
import { KiB } from "../../protocol/limits.ts";
import { Ranges } from "../../protocol/ranges.ts";
import { Blob } from "../cache/blob.ts";
import type { Space } from "../cache/space.ts";

/** Past this many separate writes, the whole file counts as changed. */
const TRACKED_RANGES = 10_000;
/** Smaller files are copied in one step, without a trip through the thread pool. */
const COPY_AT_ONCE_BYTES = 256 * KiB;

/** A session's unpublished content, and which parts of it may differ from the version that it started from. */
export class PrivateCopy {
  readonly blob: Blob;
  readonly changed: Ranges = new Ranges();
  readonly cachedAt: number;

  /** The first `kept` bytes of `blob` are those of the session's version. */
  constructor(blob: Blob, { kept, now }: { kept: number; now: number }) {
    this.blob = blob;
    this.cachedAt = now;
    this.changed.add(kept, Infinity);
  }

  write(offset: number, data: Uint8Array): void {
    // Marked first: a write that fails may still have changed some of its range.
    this.changed.add(offset, offset + data.length);
    if (this.changed.count > TRACKED_RANGES) this.changed.add(0, Infinity);
    this.blob.write(offset, data);
  }

  truncate(size: number): void {
    this.blob.resize(size);
    this.changed.add(size, Infinity);
  }
}

/** A new blob with the first `length` bytes of `source`. */
export async function duplicate(
  source: ByteSource,
  { space, length }: { space: Space; length: number },
): Promise<Blob> {
  const blob = space.allocate(length);
  try {
    const isWholeBlob = source instanceof Blob && length === source.size && length > COPY_AT_ONCE_BYTES;
    if (isWholeBlob && await blob.copyFrom(source)) return blob;
    let offset = 0;
    for await (const piece of piecesOf(source, 0, length)) {
      blob.write(offset, piece);
      offset += piece.length;
    }
    return blob;
  } catch (error) {
    blob.delete();
    throw error;
  }
}
