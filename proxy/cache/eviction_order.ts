import { LRUCache } from "lru-cache";
import type { Copy } from "./copy.ts";

/** The copies that nobody holds, in the order in which they go: superseded, prefetched, then by last close. */
export class EvictionOrder {
  #superseded = queue();
  #prefetched = queue();
  #closed = queue();
  #bytes = 0;

  get bytes(): number {
    return this.#bytes;
  }

  /** Puts a copy last among its kind. */
  add(copy: Copy): void {
    const kind = copy.standing !== "current" ? this.#superseded : copy.closedTurn ? this.#closed : this.#prefetched;
    this.remove(copy);
    kind.set(copy, { copy, bytes: copy.blob.size });
    this.#bytes += copy.blob.size;
  }

  remove(copy: Copy): void {
    for (const kind of [this.#closed, this.#prefetched, this.#superseded]) {
      this.#bytes -= kind.peek(copy)?.bytes ?? 0;
      kind.delete(copy);
    }
  }

  /** Takes out the copy that should go first. */
  pop(): Copy | undefined {
    const first = this.#superseded.pop() ?? this.#prefetched.pop() ?? this.#closed.pop();
    this.#bytes -= first?.bytes ?? 0;
    return first?.copy;
  }
}

/** It only orders: the ledger decides when something goes, so the bound here is never reached. */
function queue(): LRUCache<Copy, { copy: Copy; bytes: number }> {
  return new LRUCache({ maxSize: Number.MAX_SAFE_INTEGER, sizeCalculation: () => 1 });
}
