import { namesOf } from "../../../protocol/paths.ts";
import type { Sql } from "./database.ts";

/** PostgreSQL's table of locks is small, so a path deeper than this is locked through its ancestor at this depth. */
const DEEPEST = 16;

/**
 * The advisory locks of one transaction. A change locks its own paths exclusively, and shares the locks of the
 * directories and links that lead to them. So nothing on the way can move before it commits: no rename can close a
 * cycle, no rmdir can miss a new entry, and the paths that it announces are the ones that it changed.
 */
export class PathLocks {
  /** Whether each lock is exclusive. */
  #locks = new Map<string, boolean>();

  share(path: string): this {
    return this.#add(path, false);
  }

  own(path: string): this {
    return this.#add(path, true);
  }

  /** Keeps apart two attempts at one change, even if they name different paths. */
  ownReceipt(id: string): this {
    this.#locks.set(`/${id}`, true);
    return this;
  }

  includes(other: PathLocks): boolean {
    return other.#locks.entries().every(([name, exclusive]) => [true, exclusive].includes(this.#locks.get(name)!));
  }

  /** Everyone takes all their locks at once and in one order, so they can't deadlock. */
  take(sql: Sql) {
    return sql`
      select case when exclusive then pg_advisory_xact_lock(key) else pg_advisory_xact_lock_shared(key) end
      from (
        select hashtextextended(name, 0) as key, bool_or(exclusive) as exclusive
        from unnest(${[...this.#locks.keys()]}::text[], ${[...this.#locks.values()]}::boolean[]) locks (name, exclusive)
        group by key order by key
      ) ordered`;
  }

  #add(path: string, exclusive: boolean): this {
    const names = namesOf(path).slice(0, DEEPEST);
    for (let depth = 0; depth <= names.length; depth++) {
      const name = names.slice(0, depth).join("/");
      this.#locks.set(name, this.#locks.get(name) || (exclusive && depth === names.length));
    }
    return this;
  }
}
