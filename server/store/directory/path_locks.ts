import { PathTree } from "../../../protocol/path_tree.ts";
import { parentOf } from "../../../protocol/paths.ts";

/** Orders the changes to a path, to what lies below it and to the directories above it. Others run side by side. */
export class PathLocks {
  /** For each path, the release of the last change that asked for it. */
  #last = new PathTree<Promise<void>>();

  /** A caller joins every queue at once and waits only for earlier callers, so there is no deadlock. */
  async acquire(paths: string[]): Promise<Disposable & { waited: boolean }> {
    const earlier = paths.flatMap((path) => this.#inTheWayOf(path));
    const { promise: released, resolve } = Promise.withResolvers<void>();
    for (const path of paths) this.#last.set(path, released);
    await Promise.all(earlier);
    return {
      waited: earlier.length > 0,
      [Symbol.dispose]: () => {
        for (const path of paths) if (this.#last.get(path) === released) this.#last.delete(path);
        resolve();
      },
    };
  }

  #inTheWayOf(path: string): Promise<void>[] {
    const found = this.#last.within(path).map(([, released]) => released);
    for (let above = parentOf(path); above !== ""; above = parentOf(above)) {
      const released = this.#last.get(above);
      if (released) found.push(released);
    }
    return found;
  }
}
