import { isWithin } from "../../protocol/paths.ts";

interface Claim {
  paths: string[];
  done: Promise<unknown>;
}

/**
 * The kernel names nodes and the session layer names paths, so a path must not move while a request is using it.
 * Claims take their paths as a function, since those may be different after a wait.
 */
export class PathClaims {
  readonly #uses = new Set<Claim>();
  readonly #moves = new Set<Claim>();

  /** Runs `work` while neither the path nor a directory above it is being renamed or removed. */
  async use<T>(pathOf: () => string, work: (path: string) => Promise<T>): Promise<T> {
    while (true) {
      const path = pathOf();
      const move = this.#moves.values().find((move) => covers(move.paths, [path]));
      if (!move) return await hold(this.#uses, { paths: [path], done: work(path) });
      await Promise.allSettled([move.done]);
    }
  }

  /** Runs `work` while nothing else uses the paths or what lies below them. */
  async move<T>(pathsOf: () => string[], work: (paths: string[]) => Promise<T>): Promise<T> {
    while (true) {
      const paths = pathsOf();
      const move = this.#moves.values().find((move) => covers(move.paths, paths) || covers(paths, move.paths));
      if (!move) {
        const uses = [...this.#uses].filter((use) => covers(paths, use.paths));
        const done = Promise.allSettled(uses.map((use) => use.done)).then(() => work(paths));
        return await hold(this.#moves, { paths, done });
      }
      await Promise.allSettled([move.done]);
    }
  }
}

function covers(trees: string[], paths: string[]): boolean {
  return trees.some((tree) => paths.some((path) => isWithin(path, tree)));
}

async function hold<T>(claims: Set<Claim>, claim: Claim & { done: Promise<T> }): Promise<T> {
  claims.add(claim);
  try {
    return await claim.done;
  } finally {
    claims.delete(claim);
  }
}
