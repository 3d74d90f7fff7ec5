import { Buffer } from "node:buffer";
import { hashBytes } from "../../protocol/content.ts";
import { LarderError } from "../../protocol/errors.ts";
import { MESH_LIMITS } from "../../protocol/limits.ts";
import type { Reply, Wanted } from "../../protocol/mesh_methods.ts";
import type { Range } from "../../protocol/ranges.ts";
import { BLOCK_BYTES } from "../../protocol/server_methods.ts";
import type { RemoteVersion, VersionSource } from "../transfer/remote_version.ts";
import { HOLDER_WINDOW, OwnPacer, partOf, rangeOf, readByBlock, recent } from "./blocks.ts";
import type { Holders } from "./holders.ts";
import { Supplier } from "./supplier.ts";

const HASH_BYTES = 32;
/** Blocks whose hashes are asked for in one call. */
const PAGE_BLOCKS = 64;

export interface SharedVersionOptions {
  wanted: Wanted;
  /** Of the whole file, if the origin has said. */
  hash?: string;
  ticket: number;
  /** The members that may be asked for it. It never rejects. */
  offers: Promise<Reply[]>;
  holders: Holders;
  /** Told of each block from a holder, once it has been compared with the origin's hash. */
  checked(bytes: number, isRight: boolean): void;
}

/** One version, read from other members where they have it and from its origin otherwise. */
export class SharedVersion implements VersionSource {
  readonly window: OwnPacer = new OwnPacer(() => {
    const { size, piece } = this.#origin.window;
    // One piece more than the link takes, so that its window sees that it is full and can grow.
    return this.#suppliers?.some(({ isDismissed }) => !isDismissed) ? HOLDER_WINDOW : { size: size + piece, piece };
  });
  #origin: RemoteVersion;
  #options: SharedVersionOptions;
  /** Absent while the search is under way. */
  #suppliers?: Supplier[];
  #searching: Promise<Supplier[]>;
  #isDisposed = false;
  #block = recent(4, (block) => this.#fromHolders(block));
  #hashPage = recent(64, async (page) => {
    const params = { version: this.#options.wanted.version, first: page * PAGE_BLOCKS, count: PAGE_BLOCKS };
    return (await this.#origin.call("store.blocks", params)).hashes;
  });

  /** Takes over `origin`. */
  constructor(origin: RemoteVersion, options: SharedVersionOptions) {
    const { wanted, holders, offers } = options;
    this.#origin = origin;
    this.#options = options;
    this.#searching = offers.then((replies) =>
      this.#suppliers = holders.rank(this.#isDisposed ? [] : replies).slice(0, MESH_LIMITS.suppliers).map((reply) =>
        new Supplier({
          read: (block) => holders.read(reply, { ...wanted, block }),
          probe: (block) => this.#fromOrigin(rangeOf(block, wanted.size)),
          blamed: (reason) => holders.shun(reply, reason),
        })
      )
    );
  }

  /** It waits only for downloads with lower tickets. 0 once it waits for none. */
  get ticket(): number {
    return this.#isAlone ? 0 : this.#options.ticket;
  }

  async read(offset: number, length: number): Promise<Uint8Array> {
    const range = { start: offset, end: offset + length };
    await this.#searching;
    if (this.#isAlone) return await this.#fromOrigin(range);
    return await readByBlock(range, async (block, part) => {
      const bytes = await this.#block(block);
      return bytes ? partOf(bytes, part) : await this.#fromOrigin(part);
    });
  }

  digest(): Promise<string> {
    return this.#origin.digest();
  }

  groups(): Promise<Uint8Array> {
    return this.#origin.groups();
  }

  chunks(groups: number[]): Promise<Uint8Array[]> {
    return this.#origin.chunks(groups);
  }

  [Symbol.dispose](): void {
    this.#isDisposed = true;
    this.#origin[Symbol.dispose]();
    for (const supplier of this.#suppliers ?? []) supplier.dismiss(new LarderError("ECANCELED"));
  }

  get #isAlone(): boolean {
    return this.#suppliers?.every(({ isDismissed }) => isDismissed) ?? false;
  }

  async #fromHolders(block: number): Promise<Uint8Array | undefined> {
    for (const supplier of await this.#searching) {
      if (supplier.isDismissed) continue;
      const expected = this.#hashOf(block);
      expected.catch(() => {/* It matters only if the holder delivers. */});
      const delivery = await supplier.read(block).catch(() => undefined);
      if (!delivery) continue;
      if (delivery.isFromOrigin) return delivery.bytes;
      const isRight = hashBytes(delivery.bytes) === await expected;
      this.#options.checked(delivery.bytes.length, isRight);
      if (isRight) return delivery.bytes;
      supplier.blame("it sent wrong bytes");
    }
    return undefined;
  }

  async #hashOf(block: number): Promise<string> {
    const { hash, wanted: { size } } = this.#options;
    if (size <= BLOCK_BYTES && hash !== undefined) return hash;
    const page = Math.floor(block / PAGE_BLOCKS);
    const hashing = this.#hashPage(page);
    // A download that reaches the middle of a page will soon need the next.
    if (block % PAGE_BLOCKS === PAGE_BLOCKS / 2 && (page + 1) * PAGE_BLOCKS * BLOCK_BYTES < size) {
      this.#hashPage(page + 1);
    }
    const at = block % PAGE_BLOCKS * HASH_BYTES;
    return (await hashing).subarray(at, at + HASH_BYTES).toHex();
  }

  async #fromOrigin({ start, end }: Range): Promise<Uint8Array> {
    const { window } = this.#origin;
    const { piece } = window;
    const parts: Promise<Uint8Array>[] = [];
    for (let offset = start; offset < end; offset += piece) {
      const length = Math.min(piece, end - offset);
      parts.push(window.run(length, () => this.#origin.read(offset, length)));
    }
    return parts.length === 1 ? await parts[0] : Buffer.concat(await Promise.all(parts));
  }
}
