import { pause } from "../../protocol/clock.ts";
import type { MeshCounts } from "../../protocol/client_methods.ts";
import { errnoOf, LarderError } from "../../protocol/errors.ts";
import { MESH_LIMITS } from "../../protocol/limits.ts";
import type { HeldFile, Reply } from "../../protocol/mesh_methods.ts";
import { type Copies, NEVER_CHECKED } from "../cache/copies.ts";
import type { Label } from "../cache/copy.ts";
import type { Opened } from "../opener.ts";
import type { Downloads } from "../transfer/downloads.ts";
import type { Reader } from "../transfer/readers.ts";
import type { VersionSource } from "../transfer/remote_version.ts";
import { HOLDER_WINDOW, OwnPacer, partOf, rangeOf, readByBlock, recent } from "./blocks.ts";
import type { Floods } from "./floods.ts";
import type { Holders } from "./holders.ts";
import { Supplier } from "./supplier.ts";

export interface StaleCopiesOptions {
  floods: Floods;
  holders: Holders;
  copies: Copies;
  downloads: Downloads;
  counts: MeshCounts;
  /** How long a holder may be silent. */
  timeout: number;
}

/** Obtains other members' copies of files whose origin is away. */
export class StaleCopies {
  #options: StaleCopiesOptions;

  constructor(options: StaleCopiesOptions) {
    this.#options = options;
  }

  /** This member's own copy, or else the newest that can be had. */
  async open(origin: string, path: string): Promise<Opened | undefined> {
    return await this.#own(origin, path) ?? await this.#obtain(origin, path);
  }

  async #own(origin: string, path: string): Promise<Opened | undefined> {
    const { copies, downloads } = this.#options;
    // Looking a path up would make the cache remember the origin's name, which is whatever the client sent.
    const copy = copies.origins().includes(origin) ? copies.current(origin, path) : undefined;
    if (!copy?.isComplete) return undefined;
    const { store, attributes } = copy.label;
    const reader = await downloads.reuse(copy);
    return reader && { store, lookup: { path, attributes }, reader, stale: true };
  }

  /** The copy is read through first: only the hash of all of it can show damage. */
  async #obtain(origin: string, path: string): Promise<Opened | undefined> {
    const { floods, holders } = this.#options;
    const { replies } = await floods.ask({ about: "copy", origin, path });
    const offers = holders.rank(replies).flatMap((reply) => reply.file?.hash ? [{ reply, file: reply.file }] : []);
    for (
      const { reply, file } of offers.sort((a, b) => b.file.version - a.file.version).slice(0, MESH_LIMITS.suppliers)
    ) {
      const { version, size, mtime, permissions, hash } = file;
      const attributes = { kind: "file" as const, version, size, mtime, permissions: permissions & 0o777, hash };
      // It is filed under no real store, so that the origin can later confirm it only by its hash, not by its version.
      const label = { origin, store: `unconfirmed ${origin}`, path, attributes, checkedAt: NEVER_CHECKED };
      using trying = new DisposableStack();
      try {
        const reader = trying.use(await this.#readerOf(label, () => this.#sourceOf(reply, file)));
        if (!await reader.whole()) throw new LarderError("ENOSPC", "with the origin away, the file must fit the cache");
        trying.move();
        return { store: label.store, lookup: { path, attributes }, reader, stale: true };
      } catch (error) {
        if (errnoOf(error) !== "EIO") throw error;
        holders.shun(reply, "its copy could not be had intact");
      }
    }
    return undefined;
  }

  /** Joins the download of another open, if there is one. */
  async #readerOf(label: Label, source: () => VersionSource): Promise<Reader> {
    const { copies, downloads } = this.#options;
    const same = copies.find(label);
    const shared = same && downloads.isReady(same) && await downloads.reuse(same);
    if (shared) return shared;
    // A download that the origin left unfinished would outrank this copy, which the next open would then not find.
    const current = copies.current(label.origin, label.path);
    if (current && !current.isComplete) copies.drop(current);
    return downloads.fetch(label, { source });
  }

  /** Any fault of the holder's is EIO, which ends the download and drops what has arrived. */
  #sourceOf(reply: Reply, { store, path, version, size, hash }: HeldFile): VersionSource {
    const { holders, counts, timeout } = this.#options;
    const ended = new AbortController();
    const noOrigin = (): Promise<never> => Promise.reject(new LarderError("EHOSTUNREACH"));
    const supplier = new Supplier({
      read: (block) => holders.read(reply, { store, path, version, size, block }),
      probe: () => pause(timeout, ended.signal).then(noOrigin),
      blamed: (reason) => holders.shun(reply, reason),
    });
    const blockAt = recent(4, async (block) => {
      const { start, end } = rangeOf(block, size);
      const delivery = await supplier.read(block).catch(() => undefined);
      if (delivery?.bytes.length !== end - start) throw new LarderError("EIO", "the holder failed");
      counts.bytesFetched += end - start;
      return delivery.bytes;
    });
    return {
      window: new OwnPacer(() => HOLDER_WINDOW),
      read: (start, length) =>
        readByBlock({ start, end: start + length }, async (block, part) => partOf(await blockAt(block), part)),
      digest: () => Promise.resolve(hash!),
      groups: noOrigin,
      chunks: noOrigin,
      [Symbol.dispose]: () => {
        supplier.dismiss(new LarderError("ECANCELED"));
        ended.abort();
      },
    };
  }
}
