import { type Errno, LarderError, toLarderError } from "../protocol/errors.ts";
import { parentOf } from "../protocol/paths.ts";
import type { Change } from "../protocol/schemas.ts";
import type { Fact } from "../protocol/server_methods.ts";
import type { Leases } from "./leases.ts";
import type { Scope } from "./scope.ts";
import type { Author, Changed, Store } from "./store/store.ts";

/** A store that fails with one of these may have made the change all the same. */
const UNCERTAIN: Errno[] = ["EIO", "EHOSTUNREACH", "ENOSPC"];

export const SHUTTING_DOWN = "the server is shutting down";

export interface Plan<T extends Changed> {
  /** As asked. */
  paths: string[];
  /** Only attributes change, so what lies below the paths stays as it is. */
  isShallow?: boolean;
  /** Gets the paths normalised. */
  make(paths: string[], author: Author): Promise<T>;
}

/** Makes changes in the store, and answers for each only when no other proxy can trust the state before it. */
export class Changes {
  #store: Store;
  #leases: Leases;
  #underWay = new Set<Promise<unknown>>();
  #closed = false;

  constructor(store: Store, leases: Leases) {
    this.#store = store;
    this.#leases = leases;
  }

  async apply<T extends Changed>(scope: Scope, plan: Plan<T>): Promise<T> {
    if (this.#closed) throw new LarderError("EHOSTUNREACH", SHUTTING_DOWN);
    const applied = this.#apply(scope, plan);
    this.#underWay.add(applied);
    try {
      return await applied;
    } finally {
      this.#underWay.delete(applied);
    }
  }

  /** Refuses new changes, and waits for those under way. */
  async close(): Promise<void> {
    this.#closed = true;
    await Promise.allSettled(this.#underWay);
  }

  async #apply<T extends Changed>(scope: Scope, { paths: asked, isShallow = false, make }: Plan<T>): Promise<T> {
    const paths = asked.map((path) => scope.admit("write", path));
    for (const path of [...paths, ...paths.map(parentOf)]) if (scope.reveals(path)) scope.hold("path", path);
    const touched = new Set(paths);
    let result: T;
    try {
      result = await make(paths, { by: scope.by, guard: (path) => void touched.add(scope.admit("write", path)) });
    } catch (error) {
      if (UNCERTAIN.includes(toLarderError(error).errno)) {
        const changes = [...touched].flatMap((path) => [{ path, tree: true }, { path: parentOf(path), tree: false }]);
        // With no facts to learn from, the author is told like the others. The first error is the one to report.
        await this.#leases.publish(changes).catch(() => {});
      }
      throw error;
    }
    const changes = result.facts.map(({ path }, index): Change => ({ path, tree: index < paths.length && !isShallow }));
    // Where a link has just been redirected, a holder that has yet to confirm that knows the name by its old target.
    const detours = paths.filter((path, index) => path !== result.facts[index]?.path);
    changes.push(...detours.map((path) => ({ path, tree: !isShallow })));
    try {
      await this.#leases.publish(changes, scope.holder);
    } catch (error) {
      await scope.holder.invalidate(changes);
      throw error;
    }
    const facts = result.facts.filter(({ path }) => scope.reveals(path));
    const unheld = facts.filter(({ path }) => !scope.covers(path));
    const vouched = facts.map((fact) => unheld.includes(fact) ? this.#readAgain(fact, scope) : fact);
    return { ...result, facts: await Promise.all(vouched) };
  }

  /** Makes a fact safe to trust, although its path was not held when the store read it. */
  async #readAgain(fact: Fact, scope: Scope): Promise<Fact> {
    const { path } = fact;
    scope.hold("path", path);
    const found = await this.#store.lookup(path, { follow: false }).catch(() => undefined);
    if (found?.path === path && !found.via?.length) return { path, attributes: found.attributes };
    // The change itself stands. An invalidation that overtakes the answer keeps the proxy from trusting this fact.
    await scope.holder.invalidate([{ path, tree: true }]);
    return fact;
  }
}
