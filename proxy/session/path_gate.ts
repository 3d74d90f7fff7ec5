import { isWithin } from "../../protocol/paths.ts";

interface Passage {
  paths: string[];
  isShared: boolean;
  done: Promise<void>;
}

/** Keeps one client's opens for writing, commits, renames and unlinks apart where their paths overlap. */
export class PathGate {
  #passing = new Set<Passage>();

  /**
   * `paths` is asked again after each wait, since what was waited for may have renamed them. Shared work overlaps
   * other shared work.
   */
  async pass<T>(paths: () => string[], work: () => Promise<T>, { isShared = false } = {}): Promise<T> {
    const obstacle = (): Passage | undefined => this.#overlapping(paths(), isShared);
    for (let earlier = obstacle(); earlier; earlier = obstacle()) await earlier.done;
    const { promise, resolve } = Promise.withResolvers<void>();
    const passage = { paths: paths(), isShared, done: promise };
    this.#passing.add(passage);
    try {
      return await work();
    } finally {
      this.#passing.delete(passage);
      resolve();
    }
  }

  #overlapping(paths: string[], isShared: boolean): Passage | undefined {
    for (const other of this.#passing) {
      if (isShared && other.isShared) continue;
      if (other.paths.some((a) => paths.some((b) => isWithin(a, b) || isWithin(b, a)))) return other;
    }
    return undefined;
  }
}
