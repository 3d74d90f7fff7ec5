import { Buffer } from "node:buffer";
import { KiB } from "../../protocol/limits.ts";
import type { Ranges } from "../../protocol/ranges.ts";
import type { Attributes } from "../../protocol/schemas.ts";
import type { Blob } from "../cache/blob.ts";
import { type Copies, DELTA_MIN_BYTES } from "../cache/copies.ts";
import type { Copy } from "../cache/copy.ts";
import type { Link } from "../link.ts";
import { localOutline, planDelta } from "./delta.ts";
import { RemoteVersion } from "./remote_version.ts";
import type { Delta } from "./upload.ts";

/** Writes that touched no more than this, or a 64th of the file, are sent as they are, without chunking anything. */
const FEW_BYTES = 64 * KiB;
/** Below this size even a known change is sent whole: the server would read more to assemble it than it saves. */
const REUSE_MIN_BYTES = 16 * KiB;
const PROBE_BYTES = 4 * KiB;
const CANDIDATES = 8;

/** How a session came by the bytes that it publishes. */
export interface Lineage {
  /** The version that it opened. */
  base: Attributes;
  /** The ranges that may differ from that version. */
  changed: Ranges;
}

export interface PlanOptions {
  link: Link;
  copies: Copies;
  origin: string;
  store: string;
  path: string;
  lineage?: Lineage;
}

/** Finds what the server already has of `blob`: in the version that was opened, or in a cached file that is alike. */
export async function planUpload(blob: Blob, options: PlanOptions): Promise<Delta | undefined> {
  const { link, copies, store, lineage } = options;
  if (lineage && blob.size >= REUSE_MIN_BYTES) {
    const kept = lineage.changed.gaps(0, Math.min(blob.size, lineage.base.size));
    const reuses = kept.map(({ start, end }) => ({ offset: start, from: start, length: end - start }));
    const written = reuses.reduce((rest, { length }) => rest - length, blob.size);
    const isEnough = written <= Math.max(FEW_BYTES, blob.size / 64) || reuses[0]?.length === lineage.base.size;
    if (reuses.length > 0 && isEnough) return { basis: lineage.base.version, reuses };
  }
  if (blob.size < DELTA_MIN_BYTES) return undefined;

  const base = lineage && lineage.base.size >= DELTA_MIN_BYTES ? lineage.base : undefined;
  const local = base ? copies.find({ ...options, attributes: base }) : mostAlike(blob, options);
  if (local?.isComplete) {
    const basis = base?.version ?? local.label.attributes.version;
    copies.hold(local);
    try {
      return { basis, reuses: await planDelta(localOutline(blob), localOutline(local.blob)) };
    } finally {
      copies.release(local);
    }
  }
  if (!base) return undefined;
  using remote = new RemoteVersion(link, { store, version: base.version });
  return { basis: base.version, reuses: await planDelta(localOutline(blob), remote) };
}

/** A save by temporary file has no version before it, but the file that it will replace is likely to be cached. */
function mostAlike(blob: Blob, { copies, origin, store }: PlanOptions): Copy | undefined {
  const distance = (copy: Copy): number => Math.abs(copy.blob.size - blob.size);
  const candidates = [...copies.large()]
    .filter((copy) => copy.isComplete && copy.label.origin === origin && copy.label.store === store)
    .filter((copy) => distance(copy) <= blob.size)
    .sort((a, b) => distance(a) - distance(b) || b.closedTurn - a.closedTurn)
    .slice(0, CANDIDATES);
  const scores = candidates.map((copy) => likeness(blob, copy));
  return Math.max(...scores) > 0 ? candidates[scores.indexOf(Math.max(...scores))] : undefined;
}

/** How many samples match, counted from the start and from the end, so that an insert spoils only some of them. */
function likeness(blob: Blob, copy: Copy): number {
  const span = Math.min(blob.size, copy.blob.size) - PROBE_BYTES;
  const same = (here: number, there: number): number =>
    Number(Buffer.compare(blob.read(here, PROBE_BYTES), copy.blob.read(there, PROBE_BYTES)) === 0);
  let score = 0;
  for (const share of [0, 0.25, 0.5, 0.75]) {
    const at = Math.floor(span * share);
    score += same(at, at) + same(blob.size - PROBE_BYTES - at, copy.blob.size - PROBE_BYTES - at);
  }
  if (copy.holders === 0) copy.blob.rest();
  return score;
}
