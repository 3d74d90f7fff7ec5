import { demand, type Grant } from "../protocol/access.ts";
import { errnoOf, LarderError } from "../protocol/errors.ts";
import type { Attributes, Entry } from "../protocol/schemas.ts";
import type { Fact, Lookup, ServerParams, ServerResult } from "../protocol/server_methods.ts";
import type { Copies } from "./cache/copies.ts";
import type { FileSystem } from "./file_system.ts";
import type { Question, View } from "./freshness/view.ts";
import type { Link } from "./link.ts";

/** On whose behalf a request is made. */
export interface Asker {
  grant: Grant;
  /** For history. */
  by?: string;
  /** Named to the view's listeners as the cause of its changes. */
  client?: FileSystem;
}

/** The changes that need no content. */
export type NameChange = `store.${"unlink" | "mkdir" | "rmdir" | "rename" | "symlink" | "setattr" | "restore"}`;

export interface Page {
  /** The directory, resolved. */
  path: string;
  entries: Entry[];
  cursor?: string;
}

export interface NamespaceOptions {
  origin: string;
  link: Link;
  view: View;
  copies: Copies;
  /** Hears of every listing that comes from the server. */
  listed(page: Page, question: Question): void;
}

/** One store's names: answers from the view where that is allowed, asks the server otherwise, and makes changes. */
export class Namespace {
  #options: NamespaceOptions;
  #link: Link;
  #view: View;

  constructor(options: NamespaceOptions) {
    this.#options = options;
    this.#link = options.link;
    this.#view = options.view;
  }

  /** What is known of a path without asking, if `grant` may be told. */
  recall(path: string, { follow, grant }: { follow: boolean; grant: Grant }): Lookup | undefined {
    const lookup = this.#view.recall(path, follow)?.lookup;
    if (lookup) demand(grant, "read", lookup.path);
    return lookup;
  }

  async lookup(path: string, { follow, grant }: { follow: boolean; grant: Grant }): Promise<Lookup> {
    if (this.#link.isStarting) await this.#link.firstAttempt;
    return this.recall(path, { follow, grant }) ?? await this.#link.run(async (attachment) => {
      const question = this.#view.ask(attachment.terms.store);
      const lookup = await attachment.call("store.lookup", { path, follow, ...scopeOf(question, { grant }) });
      this.#view.learn(question, lookup, { path, follow });
      return lookup;
    }, "quickly");
  }

  /** With `descend`, the server is asked in any case, and adds up to that many entries of subdirectories. */
  async list(path: string, { grant, cursor, descend }: Asker & { cursor?: string; descend?: number }): Promise<Page> {
    if (this.#link.isStarting) await this.#link.firstAttempt;
    const known = cursor === undefined && !descend ? this.recall(path, { follow: true, grant }) : undefined;
    if (known) {
      demandDirectory(known);
      const entries = this.#view.recallListing(known.path);
      if (entries) return { path: known.path, entries };
    }
    return await this.#link.run(async (attachment) => {
      const question = this.#view.ask(attachment.terms.store);
      const answer = await attachment.call("store.list", { path, cursor, descend, ...scopeOf(question, { grant }) });
      const isWhole = cursor === undefined && answer.cursor === undefined;
      if (isWhole) this.#view.learn(question, answer, { path, follow: true });
      demandDirectory(answer);
      for (const listing of [answer, ...answer.below ?? []]) {
        this.#view.learnListing(question, listing, listing !== answer || isWhole);
        this.#options.listed(listing, question);
      }
      return { path: answer.path, entries: answer.entries, cursor: answer.cursor };
    }, "quickly");
  }

  history(path: string, { grant, cursor }: Asker & { cursor?: string }): Promise<ServerResult<"store.history">> {
    return this.#link.call("store.history", { path, cursor, within: grant.prefix || undefined }, "quickly");
  }

  /** Makes a change. `changed` hears of its facts in the turn in which the answer comes. */
  async change<K extends NameChange>(
    method: K,
    params: ServerParams<K>,
    asker: Asker & { changed?(facts: Fact[]): void },
  ): Promise<ServerResult<K>> {
    const paths = "from" in params ? [params.from, params.to] : [params.path];
    let wasSent = false;
    try {
      return await this.#link.run(async (attachment) => {
        const question = this.#view.ask(attachment.terms.store);
        wasSent = true;
        const answer = await attachment.call(method, { ...params, ...scopeOf(question, asker) });
        const { facts } = answer;
        if (method === "store.rename") this.#options.copies.rename(this.#options.origin, facts[0].path, facts[1].path);
        asker.changed?.(facts);
        const own = method === "store.setattr" ? 0 : paths.length;
        await this.#view.learnChange(question, facts, { own, asked: paths, cause: asker.client });
        return answer;
      }, method === "store.setattr" ? "quickly" : "never");
    } catch (error) {
      // The server tells a push proxy of a change that failed halfway, but not of one whose answer is unusable.
      const isUnexplained = !(error instanceof LarderError) || error.errno === "EPROTO" || error.errno === "EIO";
      if (wasSent && isUnexplained) await this.#view.doubt([""], asker.client);
      else if (wasSent && this.#view.freshness.mode === "pull" && errnoOf(error) !== "EACCES") {
        await this.#view.doubt(paths, asker.client);
      }
      throw error;
    }
  }
}

/** The parameters that go with every request about a path. */
export function scopeOf({ hold }: Question, { grant, by }: Asker): { hold?: boolean; within?: string; by?: string } {
  return { hold: hold || undefined, within: grant.prefix || undefined, by };
}

/** The attributes of a path that exists. */
export function demandFound({ attributes, missing }: Lookup): Attributes {
  if (attributes) return attributes;
  if (missing === "not-directory") throw new LarderError("ENOTDIR", "a name on the way is not a directory");
  throw new LarderError("ENOENT", missing === "parent" ? "no such directory" : undefined);
}

function demandDirectory(lookup: Lookup): void {
  if (demandFound(lookup).kind !== "directory") throw new LarderError("ENOTDIR");
}
