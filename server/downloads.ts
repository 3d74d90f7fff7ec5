import { Buffer } from "node:buffer";
import { hash } from "node:crypto";
import { RECORD_BYTES } from "../protocol/chunking.ts";
import { nextTurn } from "../protocol/clock.ts";
import { KiB, LIMITS } from "../protocol/limits.ts";
import { pack } from "../protocol/packing.ts";
import type { Call } from "../protocol/rpc/methods.ts";
import type { Packed } from "../protocol/schemas.ts";
import { BLOCK_BYTES, type ServerParams, type ServerResult } from "../protocol/server_methods.ts";
import { ENTRY_BYTES, nullUnlessFault } from "./lookups.ts";
import type { Outlines } from "./outlines.ts";
import type { Pins } from "./pins.ts";

const GROUP_PAGE_BYTES = Math.floor(LIMITS.ioBytes / RECORD_BYTES) * RECORD_BYTES;
/** How many files of one fetch are opened between turns of the event loop. */
const FILES_A_TURN = 32;

/** Serves one connection the content of versions, and what describes it. */
export class Downloads {
  /** Whether the proxy asked for compression. */
  compress = false;
  #pins: Pins;
  #outlines: Outlines;

  constructor(pins: Pins, outlines: Outlines) {
    this.#pins = pins;
    this.#outlines = outlines;
  }

  pack(data: Uint8Array): Packed {
    return this.compress ? pack(data) : { data };
  }

  async read({ version, offset, length }: ServerParams<"store.read">, call: Call): Promise<Packed> {
    using use = await this.#pins.use(version);
    const count = Math.min(length, use.content.size - offset);
    if (count <= 0) return { data: new Uint8Array() };
    await call.reserve(count);
    return this.pack(call.spend(await use.content.read(offset, count)));
  }

  async fetch({ versions }: ServerParams<"store.fetch">, call: Call): Promise<ServerResult<"store.fetch">> {
    await call.reserve(LIMITS.ioBytes + versions.length * ENTRY_BYTES);
    const files = [];
    let room: number = LIMITS.ioBytes;
    for (const [index, version] of versions.entries()) {
      if (index % FILES_A_TURN === FILES_A_TURN - 1) await nextTurn();
      const file = await this.#whole(version, room).catch(nullUnlessFault);
      if (!file) continue;
      room -= file.data.length;
      files.push({ version, hash: file.hash, ...this.pack(file.data) });
    }
    return { files };
  }

  async digest({ version }: ServerParams<"store.digest">): Promise<ServerResult<"store.digest">> {
    using use = await this.#pins.use(version);
    return { hash: await use.content.hash() };
  }

  async blocks(params: ServerParams<"store.blocks">, call: Call): Promise<ServerResult<"store.blocks">> {
    using use = await this.#pins.use(params.version);
    await call.reserve(8 * KiB);
    const start = params.first * BLOCK_BYTES;
    const end = Math.min(use.content.size, start + params.count * BLOCK_BYTES);
    const hashes: Uint8Array[] = [];
    for (let offset = start; offset < end; offset += BLOCK_BYTES) {
      if (offset > start) await nextTurn();
      hashes.push(hash("sha256", await use.content.read(offset, Math.min(BLOCK_BYTES, end - offset)), "buffer"));
    }
    return { hashes: Buffer.concat(hashes) };
  }

  async groups({ version, first }: ServerParams<"store.groups">, call: Call): Promise<ServerResult<"store.groups">> {
    using use = await this.#pins.use(version);
    const rest = (await this.#outlines.of(use.content)).groups.subarray(first * RECORD_BYTES);
    const records = rest.subarray(0, GROUP_PAGE_BYTES);
    await call.reserve(records.length);
    return { records, more: rest.length > records.length };
  }

  async chunks({ version, groups }: ServerParams<"store.chunks">, call: Call): Promise<ServerResult<"store.chunks">> {
    using use = await this.#pins.use(version);
    const outline = await this.#outlines.of(use.content);
    const records = groups.map((index) => outline.chunksOf(index));
    await call.reserve(records.reduce((sum, { length }) => sum + length, 0));
    return { records };
  }

  async #whole(version: number, room: number): Promise<{ data: Uint8Array; hash: string } | null> {
    using use = await this.#pins.use(version);
    const { content } = use;
    return content.size > room ? null : { data: await content.read(0, content.size), hash: await content.hash() };
  }
}
