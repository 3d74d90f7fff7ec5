import { createHash } from "node:crypto";
import { nextTurn } from "./clock.ts";
import { LarderError } from "./errors.ts";
import { MiB } from "./limits.ts";
import { free } from "./memory.ts";

/** Bytes that can be read at any offset: a file, a version in a store, a copy in a cache. */
export interface ByteSource {
  readonly size: number;
  /** Exactly `length` bytes, or fewer only at the end. They are the caller's, to keep or to `free`. */
  read(offset: number, length: number): Uint8Array | Promise<Uint8Array>;
}

/** The SHA-256 of `bytes`, in hexadecimal. */
export function hashBytes(bytes: Uint8Array | string): string {
  return createHash("sha256").update(bytes).digest("hex");
}

export const EMPTY_HASH: string = hashBytes("");

/** Reads part of a source in order, and lets other work run between the pieces. Each lasts until the next. */
export async function* piecesOf(source: ByteSource, start = 0, end = source.size): AsyncGenerator<Uint8Array> {
  for (let offset = start; offset < end;) {
    if (offset > start) await nextTurn();
    const piece = await source.read(offset, Math.min(MiB, end - offset));
    if (piece.length === 0) throw new LarderError("EIO", "the file is shorter than it should be");
    offset += piece.length;
    yield piece;
    free(piece);
  }
}

export async function hashSource(source: ByteSource): Promise<string> {
  const hash = createHash("sha256");
  for await (const piece of piecesOf(source)) hash.update(piece);
  return hash.digest("hex");
}
