import { messageOf } from "../../protocol/errors.ts";
import type { Log } from "../../protocol/log.ts";
import type { Ttr } from "../../protocol/schemas.ts";
import type { CacheIndex, OriginRow } from "./cache_index.ts";

/** The time-to-refresh that each origin last gave, so that its copies keep it through a restart. */
export class OriginTtrs {
  #index: CacheIndex;
  #log: Log;
  #ttrs: Map<string, Ttr>;

  constructor(index: CacheIndex, { rows, log }: { rows: OriginRow[]; log: Log }) {
    this.#index = index;
    this.#log = log;
    this.#ttrs = new Map(rows.map(({ origin, ttr }) => [origin, ttr ?? "never"]));
  }

  get(origin: string): Ttr | undefined {
    return this.#ttrs.get(origin);
  }

  set(origin: string, ttr: Ttr): void {
    if (this.#ttrs.get(origin) === ttr) return;
    this.#ttrs.set(origin, ttr);
    try {
      this.#index.origins.put({ origin, ttr: ttr === "never" ? null : ttr });
    } catch (error) {
      this.#log("warn", "the cache's index could not be written", { error: messageOf(error) });
    }
  }
}
