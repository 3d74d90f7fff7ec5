import { constants, zstdCompressSync, zstdDecompressSync } from "node:zlib";
import { LarderError } from "./errors.ts";
import { KiB, LIMITS } from "./limits.ts";
import type { Packed } from "./schemas.ts";

const SMALLEST = 256;
const SAMPLE = 2 * KiB;
/** Bits of entropy a byte above which a sample is taken for compressed or encrypted data. */
const DENSE = 7.6;

/** Compresses `bytes` if that saves a tenth or more. */
export function pack(bytes: Uint8Array): Packed {
  if (bytes.length < SMALLEST || looksDense(bytes)) return { data: bytes };
  const data = zstdCompressSync(bytes, { params: { [constants.ZSTD_c_compressionLevel]: 1 } });
  return data.length <= 0.9 * bytes.length ? { data, zstd: bytes.length } : { data: bytes };
}

/** The bytes that `packed` stands for. They never expand past the size that it declares, which is itself bounded. */
export function unpack({ data, zstd }: Packed): Uint8Array {
  if ((zstd ?? data.length) > LIMITS.ioBytes) {
    throw new LarderError("EMSGSIZE", `a chunk is larger than ${LIMITS.ioBytes} bytes`);
  }
  if (zstd === undefined) return data;
  try {
    const bytes = zstdDecompressSync(data, { maxOutputLength: zstd });
    if (bytes.length === zstd) return new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.length);
  } catch {
    // Damaged and oversized chunks get the same answer as short ones.
  }
  throw new LarderError("EPROTO", "a compressed chunk does not expand to its declared size");
}

/** Whether the start, the middle and the end all look random, which is far cheaper to learn than to compress. */
function looksDense(bytes: Uint8Array): boolean {
  if (bytes.length < 3 * SAMPLE) return false;
  return [0, (bytes.length - SAMPLE) >>> 1, bytes.length - SAMPLE].every((start) => {
    const counts = new Uint16Array(256);
    for (let at = start; at < start + SAMPLE; at++) counts[bytes[at]]++;
    let entropy = 0;
    for (const count of counts) if (count) entropy -= count / SAMPLE * Math.log2(count / SAMPLE);
    return entropy > DENSE;
  });
}
