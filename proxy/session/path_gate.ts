import { isWithin } from "../../protocol/paths.ts";

/** Keeps one client's commits, renames and unlinks in order where their paths overlap. Others run side by side. */
export class PathGate {
  #passing = new Set<{ paths: string[]; done: Promise<void> }>();

  /** `paths` is asked again after each wait, since what was waited for may have renamed them. */
  async pass<T>(paths: () => string[], work: () => Promise<T>): Promise<T> {
    for (let earlier = this.#overlapping(paths()); earlier; earlier = this.#overlapping(paths())) await earlier;
    const { promise, resolve } = Promise.withResolvers<void>();
    const entry = { paths: paths(), done: promise };
    this.#passing.add(entry);
    try {
      return await work();
    } finally {
      this.#passing.delete(entry);
      resolve();
    }
  }

  #overlapping(paths: string[]): Promise<void> | undefined {
    for (const other of this.#passing) {
      if (other.paths.some((a) => paths.some((b) => isWithin(a, b) || isWithin(b, a)))) return other.done;
    }
    return undefined;
  }
}
