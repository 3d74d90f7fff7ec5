import { LRUCache } from "lru-cache";
import type { Copy } from "./copy.ts";

/** The closed copies, in the order in which they go: superseded, prefetched, then by last close. */
export class EvictionOrder {
  #superseded = queue();
  #prefetched = queue();
  #closed = queue();
  #kinds = [this.#superseded, this.#prefetched, this.#closed];
  #bytes = 0;

  get bytes(): number {
    return this.#bytes;
  }

  /** Puts a copy last among its kind, unless it has a place there. */
  add(copy: Copy): void {
    const kind = copy.standing !== "current" ? this.#superseded : copy.closedTurn ? this.#closed : this.#prefetched;
    if (!kind.has(copy)) {
      this.remove(copy);
      kind.set(copy, { bytes: 0 });
    }
    this.#count(copy, copy.blob.size);
  }

  /** Stops counting a copy that is now held. It keeps its place, and is passed over. */
  spare(copy: Copy): void {
    this.#count(copy, 0);
  }

  remove(copy: Copy): void {
    this.#count(copy, 0);
    for (const kind of this.#kinds) kind.delete(copy);
  }

  /** The copy that should go first. */
  first(): Copy | undefined {
    for (const kind of this.#kinds) {
      for (const copy of kind.rkeys()) if (copy.holders === 0) return copy;
    }
  }

  #count(copy: Copy, bytes: number): void {
    for (const kind of this.#kinds) {
      const place = kind.peek(copy);
      if (!place) continue;
      this.#bytes += bytes - place.bytes;
      place.bytes = bytes;
    }
  }
}

/** It only orders: the ledger decides when something goes, so the bound here is never reached. */
function queue(): LRUCache<Copy, { bytes: number }> {
  return new LRUCache({ maxSize: Number.MAX_SAFE_INTEGER, sizeCalculation: () => 1 });
}
