import { hashSource } from "../../protocol/content.ts";
import type { Ranges } from "../../protocol/ranges.ts";
import type { Attributes } from "../../protocol/schemas.ts";
import type { Blob } from "./blob.ts";

/** Which version of which file some bytes are. */
export interface Label {
  /** The mesh member whose file it is, or `""` for the proxy's own server. */
  origin: string;
  store: string;
  path: string;
  attributes: Attributes;
  /** When the origin was asked for these attributes, in milliseconds since 1970. */
  checkedAt: number;
}

/** A version in the cache. Only `Copies` changes its fields. */
export class Copy {
  readonly blob: Blob;
  readonly cachedAt: number;
  label: Label;
  /** While it is incomplete, the bytes that have arrived. */
  arrived?: Ranges;
  /** `superseded` may still serve as a delta's basis. `dropped` is only waiting for its last holder. */
  standing: "current" | "superseded" | "dropped" = "current";
  /** Sessions that read it, and those plus transfers that use it. A held copy is never evicted. */
  opens = 0;
  holders = 0;
  /** Orders copies by their last close. 0 for one that was prefetched and never opened. */
  closedTurn = 0;
  /** Whether its bytes are known to be on the disk, so that a power cut can't have damaged them. */
  flushed = false;
  /** Called when it is deleted, to stop its download. */
  onDelete?: () => void;
  #verified?: true | Promise<boolean>;

  constructor(blob: Blob, label: Label, { cachedAt, trusted }: { cachedAt: number; trusted: boolean }) {
    this.blob = blob;
    this.label = label;
    this.cachedAt = cachedAt;
    if (trusted) this.#verified = true;
  }

  get isComplete(): boolean {
    return this.arrived === undefined;
  }

  /** Whether these are the bytes that `store` describes by `attributes`. The hash decides, where both have one. */
  matches(store: string, { hash, version, size }: Attributes): boolean {
    const own = this.label.attributes;
    const isSameVersion = this.label.store === store && own.version === version && own.size === size;
    if (hash === undefined || own.hash === undefined) return isSameVersion;
    // An incomplete copy is being downloaded by its version, so it can't stand for another with the same content.
    return own.hash === hash && (this.isComplete || isSameVersion);
  }

  /** Whether its file is still what was cached. One from before a restart is read through, once. Hold it meanwhile. */
  async isSound(): Promise<boolean> {
    if (!this.blob.isIntact()) return false;
    return await (this.#verified ??= hashSource(this.blob).then(
      (hash) => hash === this.label.attributes.hash,
      () => false,
    ));
  }
}
