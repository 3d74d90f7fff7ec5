import { Buffer } from "node:buffer";
import { hash } from "node:crypto";
import { type ByteSource, piecesOf } from "./content.ts";
import { LarderError } from "./errors.ts";
import { KiB } from "./limits.ts";

// Both ends of a link must cut alike, so these numbers and the gear table are part of the protocol.
const MIN_CHUNK = 4 * KiB;
const MAX_CHUNK = 24 * KiB;
/** A chunk ends where the top 12 bits of the rolling hash are zero: 4 KiB past the minimum, on average. */
const CUT_SHIFT = 20;
/** A group ends after a chunk whose hash starts with 7 zero bits, or at 512 chunks: about 1 MiB on average. */
const GROUP_MASK = 0xfe;
const MAX_GROUP = 512;
const GEAR = Int32Array.from({ length: 256 }, (_, byte) => sha256(Uint8Array.of(byte)).readInt32BE(0));

/** A chunk or a group is described by its length (4 bytes, big-endian) and the first 16 bytes of a SHA-256. */
export const RECORD_BYTES = 20;

/** A run of a file's bytes. Two runs with the same `key` hold the same bytes. */
export interface Span {
  offset: number;
  length: number;
  key: string;
}

/**
 * A file cut at boundaries that depend on its content, so that an insert changes only the chunks around it.
 * The chunks' records are cut into groups in the same way. Comparing groups first keeps the chunk list off the link.
 */
export class Outline {
  /** One record for each group, in order. */
  readonly groups: Uint8Array;
  #chunks: Uint8Array;
  /** Where each group starts in `#chunks`, and where the last one ends. */
  #starts = [0];

  private constructor(chunks: Uint8Array) {
    this.#chunks = chunks;
    const groups = new Records();
    const view = asBuffer(chunks);
    let length = 0;
    for (let end = RECORD_BYTES; end <= chunks.length; end += RECORD_BYTES) {
      const start = this.#starts.at(-1)!;
      length += view.readUInt32BE(end - RECORD_BYTES);
      const isLast = end === chunks.length || end - start === MAX_GROUP * RECORD_BYTES;
      if (!isLast && chunks[end - RECORD_BYTES + 4] & GROUP_MASK) continue;
      groups.add(length, chunks.subarray(start, end));
      this.#starts.push(end);
      length = 0;
    }
    this.groups = groups.bytes;
  }

  static async of(source: ByteSource): Promise<Outline> {
    const records = new Records();
    let rest: Uint8Array = new Uint8Array();
    let unread = source.size;
    for await (const piece of piecesOf(source)) {
      unread -= piece.length;
      rest = Buffer.concat([rest, piece]);
      while (rest.length >= (unread > 0 ? MAX_CHUNK : 1)) {
        const length = chunkLength(rest);
        records.add(length, rest.subarray(0, length));
        rest = rest.subarray(length);
      }
    }
    return new Outline(records.bytes);
  }

  /** The memory that it takes, roughly. */
  get byteLength(): number {
    return this.#chunks.length + this.groups.length;
  }

  /** One record for each chunk of the group at `index`. */
  chunksOf(index: number): Uint8Array {
    if (!(index in this.#starts && index + 1 in this.#starts)) {
      throw new LarderError("EINVAL", `there is no group ${index}`);
    }
    return this.#chunks.subarray(this.#starts[index], this.#starts[index + 1]);
  }
}

/** Decodes the records of runs that follow one another from `offset`. */
export function spansOf(records: Uint8Array, offset = 0): Span[] {
  if (records.length % RECORD_BYTES) throw new LarderError("EPROTO", "a chunk list is cut short");
  const view = asBuffer(records);
  const spans: Span[] = [];
  for (let at = 0; at < view.length; at += RECORD_BYTES) {
    const length = view.readUInt32BE(at);
    spans.push({ offset, length, key: view.toString("latin1", at, at + RECORD_BYTES) });
    offset += length;
  }
  return spans;
}

function chunkLength(bytes: Uint8Array): number {
  const end = Math.min(bytes.length, MAX_CHUNK);
  let rolling = 0;
  // The hash forgets a byte after 32 steps, so starting that far back makes a cut depend on the content alone.
  for (let at = MIN_CHUNK - 32; at < end; at++) {
    rolling = ((rolling << 1) + GEAR[bytes[at]]) | 0;
    if (rolling >>> CUT_SHIFT === 0 && at >= MIN_CHUNK) return at + 1;
  }
  return end;
}

class Records {
  #buffer = Buffer.alloc(64 * RECORD_BYTES);
  #length = 0;

  get bytes(): Uint8Array {
    return new Uint8Array(this.#buffer.subarray(0, this.#length));
  }

  add(length: number, hashed: Uint8Array): void {
    if (this.#length === this.#buffer.length) this.#buffer = Buffer.concat([this.#buffer], 2 * this.#length);
    this.#buffer.writeUInt32BE(length, this.#length);
    sha256(hashed).copy(this.#buffer, this.#length + 4, 0, RECORD_BYTES - 4);
    this.#length += RECORD_BYTES;
  }
}

function sha256(bytes: Uint8Array): Buffer {
  return hash("sha256", bytes, "buffer");
}

function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}
