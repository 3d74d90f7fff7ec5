import { allows, demand, type Grant, type Intent } from "../protocol/access.ts";
import { LarderError } from "../protocol/errors.ts";
import { isWithin, normalisePath } from "../protocol/paths.ts";
import type { Lookup } from "../protocol/server_methods.ts";
import type { Holder } from "./holder.ts";
import type { HoldKind } from "./holds.ts";

/** How often a request starts again because what it was reading changed under it. */
export const ATTEMPTS = 8;

export interface ScopeParams {
  hold?: boolean;
  within?: string;
  by?: string;
}

/** What one request may touch, and what it has held for its proxy so far. */
export class Scope {
  readonly holder: Holder;
  #grant: Grant;
  #within: string;
  #isHolding: boolean;
  #by?: string;
  /** Each path that this request has held, with the holder's epoch at the time. */
  #held = new Map<string, number>();

  constructor(holder: Holder, { hold = false, within = "", by }: ScopeParams) {
    this.holder = holder;
    this.#grant = holder.caller.grant;
    this.#within = normalisePath(within);
    this.#isHolding = hold;
    this.#by = by;
  }

  /** The writer's name for history. A proxy may claim any name, so what the server knows of it is added. */
  get by(): string {
    const known = this.#grant.name ?? this.holder.caller.address;
    return this.#by ? `${this.#by} (${known})` : known;
  }

  /** Normalises a path, and throws unless the request may use it. */
  admit(intent: Intent, asked: string): string {
    const path = normalisePath(asked);
    demand(this.#grant, intent, path);
    if (!isWithin(path, this.#within)) throw new LarderError("EACCES", `the token is limited to ${this.#within}`);
    return path;
  }

  /** Whether the proxy may know of a path, whichever of its clients asked. */
  reveals(path: string): boolean {
    return allows(this.#grant, "read", path);
  }

  /** Holds something that is about to be read. The function returned takes that back. */
  hold(kind: HoldKind, path: string): () => void {
    // Nothing would ever free a hold that is added after the connection has gone.
    if (!this.#isHolding || !this.holder.connection.isOpen) return () => {};
    if (kind === "path") this.#held.set(path, this.holder.epoch);
    return this.holder.holds.add(kind, path);
  }

  /** Whether what was just read of `path` is safe to hand over: this request held it first, or holds nothing. */
  covers(path: string): boolean {
    return !this.#isHolding || !this.holder.connection.isOpen || this.#held.get(path) === this.holder.epoch;
  }

  /**
   * Runs a lookup for reading, with every path that its answer depends on held before the store is read. Where
   * links lead is known only afterwards, so an answer that goes through one is discarded and looked up again.
   */
  async resolve<T extends Lookup>(
    asked: string,
    look: (path: string) => Promise<T>,
    discard?: (found: T) => void,
  ): Promise<T> {
    const path = this.admit("read", asked);
    let needed = [path];
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      for (const each of needed) this.hold("path", each);
      const found = await look(path);
      try {
        this.admit("read", found.path);
      } catch (error) {
        discard?.(found);
        throw error;
      }
      needed = [path, found.path, ...found.via ?? []];
      if (needed.every((each) => this.covers(each))) return found;
      discard?.(found);
    }
    throw new LarderError("EAGAIN", "the path keeps changing");
  }
}
