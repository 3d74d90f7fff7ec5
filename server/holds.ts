import { costOf, PathTree } from "../protocol/path_tree.ts";
import { parentOf } from "../protocol/paths.ts";
import type { Change } from "../protocol/schemas.ts";

/**
 * A path hold covers the path's attributes, or its absence. A listing hold covers a directory's own attributes, those
 * of its entries, and the absence of every other name.
 */
export type HoldKind = "path" | "listing";

/** How many holds one table may have, and how many more all tables together may take. */
export interface HoldBudget {
  readonly each: number;
  left: number;
}

/** The changes that concern a table, and the function to call once its proxy has confirmed them. */
export interface Hit {
  changes: Change[];
  confirm(): void;
}

export const EVERYTHING: Change = { path: "", tree: true };

/** What one proxy may be trusting. Each hold has a stamp, which tells it from a later hold on the same path. */
export class Holds {
  #budget: HoldBudget;
  #stamps = noStamps();
  /** Set in place of the single holds, once there were too many. */
  #everything?: number;
  #lastStamp = 0;
  #size = 0;

  constructor(budget: HoldBudget) {
    this.#budget = budget;
  }

  get isEmpty(): boolean {
    return this.#size === 0 && this.#everything === undefined;
  }

  /** Adds a hold. The function returned takes it back, unless another request relies on it as well. */
  add(kind: HoldKind, path: string): () => void {
    const stamp = ++this.#lastStamp;
    const isNew = this.#stamps[kind].get(path) === undefined;
    const cost = costOf(path);
    const isFull = this.#size + cost > this.#budget.each || cost > this.#budget.left;
    if (this.#everything !== undefined || (isNew && isFull)) {
      this.clear();
      this.#everything = stamp;
      return () => {};
    }
    this.#stamps[kind].set(path, stamp);
    if (!isNew) return () => {};
    this.#count(cost);
    return () => this.#remove(kind, path, stamp);
  }

  /** The holds stay until `confirm`, so that a second writer waits too. One that is added again meanwhile stays. */
  hit(changes: Change[]): Hit | undefined {
    if (this.isEmpty) return undefined;
    const sent = this.#lastStamp;
    if (this.#everything !== undefined) {
      const confirm = (): void => {
        if (this.#everything === sent) this.#everything = undefined;
      };
      return { changes: [EVERYTHING], confirm };
    }
    const hits = changes.map((change) => ({ change, held: this.#hitBy(change) })).filter(({ held }) => held.length);
    if (hits.length === 0) return undefined;
    return {
      changes: hits.map(({ change }) => change),
      confirm: () => {
        for (const { held } of hits) for (const [kind, path] of held) this.#remove(kind, path, sent);
      },
    };
  }

  clear(): void {
    this.#count(-this.#size);
    this.#stamps = noStamps();
    this.#everything = undefined;
  }

  #hitBy({ path, tree }: Change): [HoldKind, string][] {
    const held: [HoldKind, string][] = [];
    for (const kind of ["path", "listing"] as const) {
      if (tree) {
        for (const [below] of this.#stamps[kind].within(path)) held.push([kind, below]);
      } else if (this.#stamps[kind].get(path) !== undefined) {
        held.push([kind, path]);
      }
    }
    if (this.#stamps.listing.get(parentOf(path)) !== undefined) held.push(["listing", parentOf(path)]);
    return held;
  }

  #remove(kind: HoldKind, path: string, newestStamp: number): void {
    if ((this.#stamps[kind].get(path) ?? Infinity) > newestStamp) return;
    this.#stamps[kind].delete(path);
    this.#count(-costOf(path));
  }

  #count(cost: number): void {
    this.#size += cost;
    this.#budget.left -= cost;
  }
}

function noStamps(): Record<HoldKind, PathTree<number>> {
  return { path: new PathTree(), listing: new PathTree() };
}
