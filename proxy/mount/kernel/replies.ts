import { Buffer } from "node:buffer";
import { LarderError } from "../../../protocol/errors.ts";
import { KiB, LIMITS } from "../../../protocol/limits.ts";
import type { Stat } from "../../../protocol/schemas.ts";
import { FileType } from "./constants.ts";
import type { Request } from "./request.ts";

const MAJOR = 7;
const MINOR = 38;
/** Linux 3.15. Earlier kernels lay some structures out differently. */
const OLDEST_MINOR = 23;
const BLOCK_BYTES = 4 * KiB;
const PREFERRED_IO_BYTES = 128 * KiB;
const BACKGROUND_REQUESTS = 64;

const Feature = {
  ASYNC_READ: 1 << 0,
  ATOMIC_O_TRUNC: 1 << 3,
  BIG_WRITES: 1 << 5,
  PARALLEL_DIROPS: 1 << 18,
  ABORT_ERROR: 1 << 21,
  MAX_PAGES: 1 << 22,
  CACHE_SYMLINKS: 1 << 23,
  INIT_EXT: 1 << 30,
} as const;
/** In the second word of features, which INIT_EXT adds. */
const DIRECT_IO_ALLOW_MMAP = 1 << 4;

/** All that `stat` shows of a node. */
export interface Status extends Omit<Stat, "version"> {
  inode: number;
  links: number;
  uid: number;
  gid: number;
}

/** For how many milliseconds the kernel may keep a name and attributes. */
export interface Validity {
  name: number;
  attributes: number;
}

/** Builds a structure field by field. Whatever is skipped stays zero. */
class Writer {
  readonly bytes: Uint8Array;
  readonly #view: DataView;
  #position = 0;

  constructor(length: number) {
    // From Node's pool, since a buffer of its own costs more than the rest of an answer.
    this.bytes = Buffer.allocUnsafe(length).fill(0);
    this.#view = new DataView(this.bytes.buffer, this.bytes.byteOffset, length);
  }

  u16(value: number): this {
    this.#view.setUint16(this.#position, value, true);
    return this.skip(2);
  }

  u32(value: number): this {
    this.#view.setUint32(this.#position, value, true);
    return this.skip(4);
  }

  i64(value: number): this {
    return this.u32(value >>> 0).u32(Math.floor(value / 2 ** 32));
  }

  skip(bytes: number): this {
    this.#position += bytes;
    return this;
  }

  status({ inode, size, mtime, kind, permissions, links, uid, gid }: Status): this {
    const [whole, fraction] = [seconds(mtime), nanoseconds(mtime)];
    this.i64(inode).i64(size).i64(Math.ceil(size / 512));
    // Larder keeps one time, and shows it as those of access, modification and change.
    this.i64(whole).i64(whole).i64(whole).u32(fraction).u32(fraction).u32(fraction);
    return this.u32(FileType[kind] | permissions).u32(links).u32(uid).u32(gid).skip(4).u32(PREFERRED_IO_BYTES).skip(4);
  }
}

function seconds(ms: number): number {
  return Math.floor(ms / 1000);
}

function nanoseconds(ms: number): number {
  return Math.floor(ms - 1000 * seconds(ms)) * 1e6;
}

/** Asks for no lock requests, so the kernel keeps locks itself, and no write-back cache, so a write reports its error. */
export function initReply(request: Request): Uint8Array {
  const [major, minor, readahead, offered] = [request.u32(), request.u32(), request.u32(), request.u32()];
  if (major !== MAJOR || minor < OLDEST_MINOR) {
    throw new LarderError("EPROTO", `the kernel speaks FUSE ${major}.${minor}, and ${MAJOR}.${OLDEST_MINOR} is needed`);
  }
  const features = offered & Object.values(Feature).reduce((all: number, feature) => all | feature, 0);
  const moreFeatures = features & Feature.INIT_EXT ? request.u32() & DIRECT_IO_ALLOW_MMAP : 0;
  const timeStepNs = 1e6;
  return new Writer(64).u32(MAJOR).u32(MINOR).u32(readahead).u32(features)
    .u16(BACKGROUND_REQUESTS).u16(BACKGROUND_REQUESTS * 3 / 4)
    .u32(LIMITS.ioBytes).u32(timeStepNs).u16(LIMITS.ioBytes / BLOCK_BYTES).skip(2).u32(moreFeatures).bytes;
}

export function entryReply(node: number, status: Status, { name, attributes }: Validity): Uint8Array {
  return new Writer(128).i64(node).skip(8).i64(seconds(name)).i64(seconds(attributes))
    .u32(nanoseconds(name)).u32(nanoseconds(attributes)).status(status).bytes;
}

export function attributesReply(status: Status, validMs: number): Uint8Array {
  return new Writer(104).i64(seconds(validMs)).u32(nanoseconds(validMs)).skip(4).status(status).bytes;
}

export function openReply(handle: number, flags: number): Uint8Array {
  return new Writer(16).i64(handle).u32(flags).bytes;
}

export function writeReply(written: number): Uint8Array {
  return new Writer(8).u32(written).bytes;
}

export function statfsReply(bytes: { total: number; free: number; available: number }): Uint8Array {
  const blocks = (count: number): number => Math.floor(count / BLOCK_BYTES);
  return new Writer(80).i64(blocks(bytes.total)).i64(blocks(bytes.free)).i64(blocks(bytes.available))
    .skip(16).u32(BLOCK_BYTES).u32(LIMITS.nameBytes).u32(BLOCK_BYTES).bytes;
}

/** One record of a READDIR answer. `next` is the offset at which the listing goes on after it. */
export function directoryRecord(entry: { name: string; kind: Stat["kind"]; inode: number; next: number }): Uint8Array {
  const name = Buffer.from(entry.name);
  const { bytes } = new Writer(24 + Math.ceil(name.length / 8) * 8)
    .i64(entry.inode).i64(entry.next).u32(name.length).u32(FileType[entry.kind] >> 12);
  bytes.set(name, 24);
  return bytes;
}
