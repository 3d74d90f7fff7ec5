import { parentOf } from "../../protocol/paths.ts";
import type { Change } from "../../protocol/schemas.ts";
import type { Coherence } from "../file_system.ts";
import type { Device } from "./kernel/device.ts";
import type { Validity } from "./kernel/replies.ts";
import type { Node, Nodes } from "./nodes.ts";

/** The kernel counts a time-out in ticks, from when the caller wakes. So grant a little less, and assume much more. */
const EARLY_MS = 50;
const LATE_MS = 2_000;
const LONGEST_MS = 3_600_000;
/** For how long a directory's file names go uncached after another client changed one that was cached. */
const CONTESTED_MS = 60_000;

export const UNCACHED: Validity = { name: 0, attributes: 0 };

/**
 * Decides what the kernel may keep, and takes it back before the proxy confirms an invalidation.
 *
 * Dropping one name needs its directory's lock, which a create holds while it waits for other mounts to confirm, and
 * they may be waiting for this one. Dropping all names at once needs no lock, so that is the only way used, and a kernel
 * that lacks it gets no name time-outs. The kernel stamps a name before it asks, so an answer in transit is covered.
 */
export class KernelCache {
  readonly #device: Device;
  readonly #nodes: Nodes;
  readonly #coherence: Coherence;
  #canExpireNames = false;
  #namedUntil = new WeakMap<Node, number>();
  readonly #contestedUntil = new WeakMap<Node, number>();
  #invalidations = 0;

  constructor(device: Device, { nodes, coherence }: { nodes: Nodes; coherence: Coherence }) {
    this.#device = device;
    this.#nodes = nodes;
    this.#coherence = coherence;
  }

  /** Call it once the kernel has been greeted. */
  start(): void {
    this.#canExpireNames = this.#device.expireNames();
  }

  /** Take it before a `stat`, and pass it to a grant: if an invalidation came between them, nothing is granted. */
  get mark(): number {
    return this.#invalidations;
  }

  /** Whether the proxy can say what is at `path` without asking the server. */
  isTrusted(path: string): boolean {
    return this.#coherence.trustedFor(path) > 0;
  }

  /** The answer must be written before anything is awaited. */
  grantAttributes(node: Node, mark: number): number {
    if (mark !== this.#invalidations || node.state !== "named" || node.file?.unpublished) return 0;
    return Math.max(0, Math.min(this.#coherence.trustedFor(node.path) - EARLY_MS, LONGEST_MS));
  }

  /** The answer must be written before anything is awaited. */
  grantEntry(node: Node, mark: number): Validity {
    const attributes = this.grantAttributes(node, mark);
    if (attributes === 0 || !this.#canExpireNames || this.#isContested(node)) return { name: 0, attributes };
    this.#namedUntil.set(node, performance.now() + attributes + LATE_MS);
    return { name: attributes, attributes };
  }

  /** `own` changes came through this mount, so the kernel has put its names right itself. */
  invalidate(changes: Change[], { own }: { own: boolean }): void {
    this.#invalidations++;
    for (const { path, tree } of changes) {
      const parent = tree && path !== "" ? this.#nodes.find(parentOf(path)) : undefined;
      if (parent) this.#device.expireAttributes(parent.id);
      const top = this.#nodes.find(path);
      if (!top) continue;
      const isDirectory = top.attributes.kind === "directory";
      if (!own && !isDirectory && this.#isNamed(top)) {
        this.#contestedUntil.set(top.parent!, performance.now() + CONTESTED_MS);
      }
      for (const node of tree ? top.tree() : [top]) {
        // If the kernel lacks the node, an answer that carries it is still in transit.
        const reached = this.#device.expireAttributes(node.id);
        // The server reports only a path's first change, so even a `chmod` ends the trust in its name. A directory
        // changes too often for that. It keeps its name, which the refresh of its attributes then checks.
        if (!own && (tree || !reached || !isDirectory)) this.expireName(node);
      }
    }
  }

  /** After a rename, the server may not be watching the new paths for this proxy. */
  moved(top: Node): void {
    for (const node of top.tree()) {
      if (this.isTrusted(node.path)) continue;
      this.#device.expireAttributes(node.id);
      this.expireName(node);
    }
  }

  expireAttributes(node: Node): void {
    this.#device.expireAttributes(node.id);
  }

  expireName(node: Node): void {
    if (!this.#isNamed(node)) return;
    this.#device.expireNames();
    this.#namedUntil = new WeakMap();
  }

  #isNamed(node: Node): boolean {
    return (this.#namedUntil.get(node) ?? 0) > performance.now();
  }

  /** Dropping all names also drops the pages of closed files, so one busy directory must not cause that repeatedly. */
  #isContested({ parent, attributes }: Node): boolean {
    return attributes.kind !== "directory" && (this.#contestedUntil.get(parent!) ?? 0) > performance.now();
  }
}
