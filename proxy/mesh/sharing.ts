import type { MeshCounts } from "../../protocol/client_methods.ts";
import { LarderError } from "../../protocol/errors.ts";
import type { Wanted } from "../../protocol/mesh_methods.ts";
import type { Copies } from "../cache/copies.ts";
import type { Copy, Label } from "../cache/copy.ts";
import type { OtherSources } from "../opener.ts";
import type { Downloads } from "../transfer/downloads.ts";
import type { RemoteVersion, VersionSource } from "../transfer/remote_version.ts";
import { rangeOf } from "./blocks.ts";
import type { Answer, Floods } from "./floods.ts";
import type { Holders } from "./holders.ts";
import type { Neighbours } from "./neighbours.ts";
import { SharedVersion } from "./shared_version.ts";

/** A ticket that is further ahead of this member's clock than this is not followed, so that tickets stay in bounds. */
const MAX_LEAD_MS = 2 ** 42;

export interface SharingOptions {
  neighbours: Neighbours;
  floods: Floods;
  holders: Holders;
  copies: Copies;
  downloads: Downloads;
  counts: MeshCounts;
  /** Whether the member's own server is its own directory. */
  isPeer(): boolean;
}

/**
 * Lets members download from each other, also from downloads that are under way.
 *
 * Each download takes a ticket, higher than any that its member has seen, and then floods it. It is offered only whole
 * copies and downloads with lower tickets, so waits can't form a circle. Of two downloads, the one with the lower
 * ticket had started before the other's flood reached it, so all but the lowest find somebody to follow.
 */
export class Sharing implements OtherSources {
  #options: SharingOptions;
  #highestTicket = 0;

  constructor(options: SharingOptions) {
    this.#options = options;
  }

  get areAvailable(): boolean {
    return this.#options.neighbours.hasAny;
  }

  beside(origin: RemoteVersion, label: Label): VersionSource {
    const { floods, holders, downloads, counts, isPeer } = this.#options;
    // No holder is nearer than a peer's own disk.
    if (label.origin === "" && isPeer()) return origin;
    const { store, path, attributes: { version, size, hash } } = label;
    const wanted = { store, path, version, size };
    // The fraction breaks ties. The time keeps a member that has just joined behind those that it has not heard.
    const ticket = this.#highestTicket = Math.max(Math.floor(this.#highestTicket) + 1, Date.now()) + Math.random();
    const offers = floods.ask({ about: "version", ...wanted, ticket }).then(({ replies }) => replies);
    const checked = (bytes: number, isRight: boolean): void => {
      if (!isRight) return void counts.wrongBlocks++;
      counts.bytesFetched += bytes;
      downloads.bytesSaved += bytes;
    };
    return new SharedVersion(origin, { wanted, hash, ticket, offers, holders, checked });
  }

  /** What this member offers to a download with this ticket. */
  offer({ ticket, ...wanted }: Wanted & { ticket: number }): Answer {
    if (ticket < Date.now() + MAX_LEAD_MS) this.#highestTicket = Math.max(this.#highestTicket, ticket);
    const copy = this.#find(wanted);
    if (copy?.isComplete) return { found: [{}] };
    const source = copy && this.#options.downloads.underWay(copy)?.source;
    const isAhead = source && (source instanceof SharedVersion ? source.ticket : 0) < ticket;
    return { found: isAhead ? [{ partial: true }] : [] };
  }

  /** One block, once it has arrived. The copy is not held: serving others must not change what is evicted first. */
  async read({ block, ...wanted }: Wanted & { block: number }): Promise<Uint8Array> {
    const { start, end } = rangeOf(block, wanted.size);
    if (start >= end) throw new LarderError("EINVAL", `that version has no block ${block}`);
    const copy = this.#find(wanted);
    const hasArrived = copy?.isComplete || (copy && await this.#options.downloads.underWay(copy)?.waitFor(start, end));
    if (!copy || !hasArrived || copy.standing === "dropped") {
      throw new LarderError("ENODATA", "that version is not here");
    }
    try {
      const bytes = copy.blob.read(start, end - start);
      this.#options.counts.bytesServed += bytes.length;
      return bytes;
    } finally {
      if (copy.holders === 0) copy.blob.rest();
    }
  }

  /** One store's copies may be filed under a peer's name at one member, and as the server's at another. */
  #find({ store, path, version, size }: Wanted): Copy | undefined {
    const { copies } = this.#options;
    const attributes = { kind: "file" as const, version, size, mtime: 0, permissions: 0 };
    return copies.origins().map((origin) => copies.find({ origin, store, path, attributes })).find(Boolean);
  }
}
