import { KiB, MiB } from "./limits.ts";

/** Smaller buffers are cheap to collect, and may be slices of `Buffer`'s shared pool. */
const WORTH_FREEING = 64 * KiB;

/**
 * Gives back the memory of bytes that nobody else holds, which are empty afterwards. The collector would let tens of
 * megabytes of chunks pile up, and the fresh pages for each new one cost more than decoding it. A part of a larger
 * buffer is left alone.
 */
export function free(bytes: Uint8Array): void {
  const { buffer, length } = bytes;
  if (length >= WORTH_FREEING && buffer instanceof ArrayBuffer && length === buffer.byteLength) buffer.transfer(0);
}

// glibc returns free memory to the system past twice the largest block that it has seen freed, so a transfer would
// shrink and grow the heap for every few chunks. This block is never touched, and costs nothing.
free(new Uint8Array(8 * MiB));
