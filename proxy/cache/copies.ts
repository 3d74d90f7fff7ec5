import type { Clock } from "../../protocol/clock.ts";
import { KiB, MiB } from "../../protocol/limits.ts";
import { PathTree } from "../../protocol/path_tree.ts";
import { joinPath, movedPath } from "../../protocol/paths.ts";
import type { Ranges } from "../../protocol/ranges.ts";
import type { Attributes } from "../../protocol/schemas.ts";
import type { Blob } from "./blob.ts";
import { Copy, type Label } from "./copy.ts";
import type { CopyRows } from "./copy_rows.ts";
import { EvictionOrder } from "./eviction_order.ts";
import type { Evictable } from "./space.ts";

/** Below this size a file is sent whole: a delta's extra round trips would cost more than it saves. */
export const DELTA_MIN_BYTES = 128 * KiB;
/** A copy this large is flushed when it is complete, because reading it through after a restart would be slow. */
const FLUSH_MIN_BYTES = 64 * MiB;
/** The `checkedAt` of a copy that only another member has vouched for. */
export const NEVER_CHECKED = 0;

/** What an origin said about a path, and when it was asked. With no attributes, nothing is there. */
export type Sighting = Omit<Label, "attributes"> & { attributes?: Attributes };

/** Every copy in the cache: finds them by path and by version, and decides when each one goes. */
export class Copies implements Evictable {
  evictions = 0;
  #rows: CopyRows;
  #clock: Clock;
  /** By origin and path. At most one of a path's copies is current. */
  #byPath = new Map<string, PathTree<Copy[]>>();
  #byVersion = new Map<string, Copy>();
  /** Every copy that has a blob, with the number that orders it in listings. */
  #all = new Map<Copy, number>();
  #large = new Set<Copy>();
  #order = new EvictionOrder();
  #turn = 0;
  #serial = 0;

  /** `found` are the copies that the index held. */
  constructor(rows: CopyRows, { clock, found }: { clock: Clock; found: Copy[] }) {
    this.#rows = rows;
    this.#clock = clock;
    for (const copy of found.sort((a, b) => a.closedTurn - b.closedTurn)) {
      const rival = this.current(copy.label.origin, copy.label.path);
      if (rival) this.drop(rival);
      if (copy.arrived) rows.checkpoint(copy, copy.arrived.toArray());
      this.#enter(copy);
      this.#order.add(copy);
      this.#turn = copy.closedTurn;
    }
  }

  get evictableBytes(): number {
    return this.#order.bytes;
  }

  /** Every copy, with a number that rises in this order and stays with the copy. */
  numbered(): Iterable<[Copy, number]> {
    return this.#all;
  }

  /** The origins that have, or have had, copies. */
  origins(): string[] {
    return [...this.#byPath.keys()];
  }

  /** The copies that are large enough to be a delta's basis. */
  large(): Iterable<Copy> {
    return this.#large;
  }

  /** The copy that was last known to be what `path` holds. */
  current(origin: string, path: string): Copy | undefined {
    return this.#at(origin, path).find((copy) => copy.standing === "current");
  }

  currentWithin(origin: string, tree: string): Copy[] {
    return this.#within(origin, tree).filter((copy) => copy.standing === "current");
  }

  /** The newest complete copy that `path` has had. */
  latestComplete(origin: string, path: string): Copy | undefined {
    const complete = this.#at(origin, path).filter((copy) => copy.isComplete);
    return complete.find((copy) => copy.standing === "current") ?? complete.at(-1);
  }

  /** A copy of the content that `label` describes, under that path or, after a rename, under another. */
  find({ origin, store, path, attributes }: Omit<Label, "checkedAt">): Copy | undefined {
    const candidates = [this.#byVersion.get(versionKey(origin, store, attributes)), ...this.#at(origin, path)];
    return candidates.find((copy) => copy?.matches(store, attributes));
  }

  /** Makes a copy of `blob`, held once for the caller. With `isOld`, or if the path has moved on, it is superseded. */
  add(blob: Blob, label: Label, { arrived, isOld = false }: { arrived?: Ranges; isOld?: boolean } = {}): Copy {
    const copy = new Copy(blob, label, { cachedAt: this.#clock.now(), trusted: true });
    copy.arrived = arrived;
    copy.holders = 1;
    copy.standing = "superseded";
    this.#enter(copy);
    if (!isOld) this.#makeCurrent(copy, label);
    this.#flushIfLarge(copy);
    return copy;
  }

  hold(copy: Copy): void {
    if (copy.holders++ === 0) this.#order.spare(copy);
  }

  release(copy: Copy): void {
    if (--copy.holders > 0) return;
    copy.blob.rest();
    this.#settle(copy);
  }

  /** Turns a hold into a session's. `close` ends it. */
  open(copy: Copy): void {
    copy.opens++;
    this.#order.remove(copy);
  }

  close(copy: Copy): void {
    copy.opens--;
    copy.closedTurn = ++this.#turn;
    if (copy.standing === "current") this.#rows.saveSoon(copy);
    this.release(copy);
  }

  /** Records that a download has ended and its bytes have this hash. */
  complete(copy: Copy, hash: string): void {
    copy.arrived = undefined;
    copy.label = { ...copy.label, attributes: { ...copy.label.attributes, hash } };
    this.#rows.save(copy);
    this.#dropBases(copy.label);
    this.#flushIfLarge(copy);
  }

  /** Makes what has arrived of an incomplete copy survive a restart. */
  async checkpoint(copy: Copy): Promise<void> {
    const ranges = copy.arrived?.toArray() ?? [];
    await copy.blob.flush();
    this.#rows.checkpoint(copy, ranges);
    if (copy.standing === "current") this.#rows.save(copy);
  }

  /** Brings the cache in line with what an origin said about a path. */
  reconcile(sighting: Sighting): void {
    const { origin, path, attributes, checkedAt } = sighting;
    if (attributes?.kind !== "file") {
      const gone = attributes?.kind === "directory" ? this.#at(origin, path) : this.#within(origin, path);
      for (const copy of gone) if (!this.#knowsBetter(copy, checkedAt)) this.drop(copy);
      return;
    }
    const label = { ...sighting, attributes };
    const match = this.find(label);
    if (match) return this.#makeCurrent(match, label);
    const current = this.current(origin, path);
    if (current && !this.#knowsBetter(current, checkedAt)) this.#supersede(current);
  }

  /**
   * Retires the copies that this proxy's own change to a name has outdated, whatever else has been heard of the name
   * since. If that was later news after all, the cost is a download.
   */
  outdate(origin: string, { path, attributes }: Pick<Sighting, "path" | "attributes">): void {
    if (!attributes) return this.#within(origin, path).forEach((copy) => this.drop(copy));
    const current = this.current(origin, path);
    if (current && current.label.attributes.version < attributes.version) this.#supersede(current);
  }

  /** The names in a directory that have copies at or below them. */
  namesBelow(origin: string, directory: string): string[] {
    return this.#tree(origin).namesBelow(directory);
  }

  /** Follows a rename that this proxy made. */
  rename(origin: string, from: string, to: string): void {
    if (from === to) return;
    this.#rows.together(() => {
      for (const copy of this.#within(origin, to)) this.drop(copy);
      for (const copy of this.#within(origin, from)) {
        this.#relabel(copy, { ...copy.label, path: movedPath(copy.label.path, from, to) });
        this.#rows.save(copy);
      }
    });
  }

  /** Nobody finds it from now on, and it is deleted once nobody holds it. */
  drop(copy: Copy): void {
    if (copy.standing === "dropped") return;
    this.#unlist(copy);
    this.#order.remove(copy);
    copy.standing = "dropped";
    this.#rows.save(copy);
    if (copy.holders === 0) this.#settle(copy);
  }

  /** Ends a complete copy that only the caller holds, and hands over its blob to be changed. */
  takeBlob(copy: Copy): Blob {
    this.drop(copy);
    // A power cut could undo the rename but keep later writes, and a flushed copy is trusted without being read.
    if (copy.flushed) this.#rows.flushNow();
    copy.blob.rename();
    this.#all.delete(copy);
    return copy.blob;
  }

  evictOne(): boolean {
    const copy = this.#order.first();
    if (!copy) return false;
    this.evictions++;
    this.drop(copy);
    return true;
  }

  /** Answers can overtake one another. The one asked for later stands, unless the clock has been set back since. */
  #knowsBetter({ label }: Copy, checkedAt: number): boolean {
    return label.checkedAt > checkedAt && label.checkedAt <= this.#clock.now();
  }

  #makeCurrent(copy: Copy, label: Label): void {
    const rival = this.current(label.origin, label.path);
    if (rival && this.#knowsBetter(rival, label.checkedAt)) return;
    const attributes = { ...label.attributes, hash: label.attributes.hash ?? copy.label.attributes.hash };
    const isNews = rival !== copy || copy.label.store !== label.store || differ(copy.label.attributes, attributes);
    if (!isNews) {
      copy.label.checkedAt = label.checkedAt;
      return;
    }
    this.#relabel(copy, { ...label, attributes });
    const wasCurrent = copy.standing === "current";
    copy.standing = "current";
    if (rival && rival !== copy) this.#supersede(rival);
    if (!wasCurrent && copy.holders === 0) this.#order.add(copy);
    this.#rows.save(copy);
    this.#dropBases(label);
  }

  #supersede(copy: Copy): void {
    copy.standing = "superseded";
    this.#rows.save(copy);
    if (copy.holders === 0) this.#settle(copy);
  }

  /** Decides what becomes of a copy that nobody holds. */
  #settle(copy: Copy): void {
    if (copy.standing === "dropped") {
      if (!this.#all.delete(copy)) return;
      copy.onDelete?.();
      copy.blob.delete();
    } else if (copy.standing === "current" || this.#isUsefulBasis(copy)) this.#order.add(copy);
    else this.drop(copy);
  }

  #isUsefulBasis(copy: Copy): boolean {
    return copy.blob.size >= DELTA_MIN_BYTES && this.latestComplete(copy.label.origin, copy.label.path) === copy;
  }

  #dropBases({ origin, path }: Label): void {
    for (const copy of this.#at(origin, path)) {
      if (copy.standing === "superseded" && copy.holders === 0 && !this.#isUsefulBasis(copy)) this.drop(copy);
    }
  }

  #flushIfLarge(copy: Copy): void {
    if (!copy.isComplete || copy.blob.size < FLUSH_MIN_BYTES) return;
    copy.blob.flush().then(() => {
      copy.flushed = true;
      if (copy.standing === "current") this.#rows.save(copy);
    }, () => {/* It stays unflushed, and is verified after a restart. */});
  }

  #enter(copy: Copy): void {
    this.#all.set(copy, ++this.#serial);
    this.#list(copy);
  }

  #relabel(copy: Copy, label: Label): void {
    this.#unlist(copy);
    copy.label = label;
    this.#list(copy);
  }

  #list(copy: Copy): void {
    const { origin, store, path, attributes } = copy.label;
    this.#tree(origin).set(path, this.#at(origin, path).concat(copy));
    this.#byVersion.set(versionKey(origin, store, attributes), copy);
    if (attributes.size >= DELTA_MIN_BYTES) this.#large.add(copy);
  }

  #unlist(copy: Copy): void {
    const { origin, store, path, attributes } = copy.label;
    const others = this.#at(origin, path).filter((other) => other !== copy);
    if (others.length > 0) this.#tree(origin).set(path, others);
    else this.#tree(origin).delete(path);
    const key = versionKey(origin, store, attributes);
    if (this.#byVersion.get(key) === copy) this.#byVersion.delete(key);
    this.#large.delete(copy);
  }

  #at(origin: string, path: string): Copy[] {
    return this.#tree(origin).get(path) ?? [];
  }

  #within(origin: string, tree: string): Copy[] {
    return this.#tree(origin).within(tree).flatMap(([, copies]) => copies);
  }

  #tree(origin: string): PathTree<Copy[]> {
    let tree = this.#byPath.get(origin);
    if (!tree) this.#byPath.set(origin, tree = new PathTree());
    return tree;
  }
}

function versionKey(origin: string, store: string, { version }: Attributes): string {
  return joinPath(origin, `${store}/${version}`);
}

function differ(a: Attributes, b: Attributes): boolean {
  return a.version !== b.version || a.mtime !== b.mtime || a.permissions !== b.permissions || a.hash !== b.hash;
}
