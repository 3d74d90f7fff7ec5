import { LRUCache } from "lru-cache";
import { Outline } from "../protocol/chunking.ts";
import { LIMITS } from "../protocol/limits.ts";
import type { Content } from "./store/store.ts";

/** The outlines of the versions that proxies asked for last. Callers that ask at once share one pass over the file. */
export class Outlines {
  #recent = new LRUCache<number, Outline>({
    maxSize: LIMITS.outlineBytes,
    // One that is larger than the whole cache is kept alone: its delta asks for it many times.
    sizeCalculation: (outline) => Math.min(LIMITS.outlineBytes, outline.byteLength + 512),
  });
  #underWay = new Map<number, Promise<Outline>>();

  async of(content: Content): Promise<Outline> {
    const { version } = content.attributes;
    const known = this.#recent.get(version) ?? this.#underWay.get(version);
    if (known) return known;
    const making = Outline.of(content);
    this.#underWay.set(version, making);
    try {
      this.#recent.set(version, await making);
      return making;
    } finally {
      this.#underWay.delete(version);
    }
  }
}
