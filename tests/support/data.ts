import { Buffer } from "node:buffer";
import { createCipheriv, createHash } from "node:crypto";

export const encode = (text: string) => new TextEncoder().encode(text);
export const decode = (bytes: Uint8Array) => new TextDecoder().decode(bytes);

/** Incompressible bytes that depend only on the seed. */
export function randomBytes(length: number, seed: number | string = 0): Uint8Array {
  const key = createHash("sha256").update(String(seed)).digest();
  return new Uint8Array(createCipheriv("aes-256-ctr", key, new Uint8Array(16)).update(new Uint8Array(length)));
}

/** A seeded generator of whole numbers from 0 up to, but not including, `bound`. */
export function randomInts(seed: number) {
  let state = seed;
  return (bound: number) => {
    state = (state + 0x9e3779b9) | 0;
    let mixed = Math.imul(state ^ (state >>> 16), 0x85ebca6b);
    mixed = Math.imul(mixed ^ (mixed >>> 13), 0xc2b2ae35);
    return Math.floor(((mixed ^ (mixed >>> 16)) >>> 0) / 2 ** 32 * bound);
  };
}

/** `bytes` with `removed` of them at `offset` replaced by `inserted`. */
export function spliced(bytes: Uint8Array, offset: number, removed: number, inserted: Uint8Array): Uint8Array {
  return new Uint8Array(Buffer.concat([bytes.subarray(0, offset), inserted, bytes.subarray(offset + removed)]));
}
