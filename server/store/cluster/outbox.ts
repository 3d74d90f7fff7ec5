import { randomUUID } from "node:crypto";
import { LarderError } from "../../../protocol/errors.ts";
import type { Change } from "../../../protocol/schemas.ts";
import { Chore } from "./chore.ts";
import type { Database, Sql } from "./database.ts";

/** A server's id follows these to name its channels. A notification only says that it is worth looking now. */
export const CHANNELS = { posted: "larder_posted_", confirmed: "larder_confirmed_" } as const;

/** One change's notices, and the servers that they are for. */
export interface Posted {
  id: string;
  /** The paths that the change named, without their directories. */
  about: string[];
  lessors: string[];
}

interface Waiter {
  ids: string[];
  resolve(): void;
  reject(error: unknown): void;
}

/** How soon a lost notification, or the end of a dead server's cover, is noticed. */
const POLL_MS = 100;

/**
 * Follows this server's notices until each has been confirmed, or its server has been struck off.
 *
 * Each notice is a row that its server deletes to confirm it. With no position in a shared log to keep, it doesn't
 * matter in which order transactions commit.
 */
export class Outbox implements AsyncDisposable {
  #database: Database;
  #server: string;
  #unconfirmed = new Map<string, string[]>();
  #toNotify = new Set<string>();
  #waiters = new Set<Waiter>();
  #chore: Chore;

  constructor(database: Database, server: string) {
    this.#database = database;
    this.#server = server;
    this.#chore = new Chore(() => this.#review(), {
      everyMs: () => this.#unconfirmed.size > 0 ? POLL_MS : Infinity,
      failed: (error) => this.#giveUp(error),
    });
  }

  /** Writes notices as part of the transaction `sql`. If no other server gives leases, it writes nothing. */
  async post(sql: Sql, changes: Change[]): Promise<Posted | undefined> {
    const id = randomUUID();
    // A server whose cover has run out gets one too: until it is struck off, it may yet extend that cover.
    const rows = await sql<{ lessor: string }[]>`
      insert into larder.notices (lessor, id, sender, changes)
      select id, ${id}, ${this.#server}, ${JSON.stringify(changes)}::text::jsonb
      from larder.lessors where id <> ${this.#server}
      returning lessor`.execute();
    const about = changes.filter(({ tree }, index) => tree || index === 0).map(({ path }) => path);
    return rows.length > 0 ? { id, about, lessors: rows.map(({ lessor }) => lessor) } : undefined;
  }

  /** Called after the commit. A NOTIFY inside the transaction would make all the cluster's commits take turns. */
  track({ id, about, lessors }: Posted): void {
    this.#unconfirmed.set(id, about);
    for (const lessor of lessors) this.#toNotify.add(lessor);
    this.wake();
  }

  wake(): void {
    this.#chore.wake();
  }

  /** Waits only for the notices about these paths, so that a slow proxy delays only the writers of its files. */
  confirmed(changes: Change[]): Promise<void> {
    const paths = new Set(changes.map(({ path }) => path));
    const ids = [...this.#unconfirmed].filter(([, about]) => about.some((path) => paths.has(path))).map(([id]) => id);
    if (ids.length === 0) return Promise.resolve();
    return new Promise((resolve, reject) => this.#waiters.add({ ids, resolve, reject }));
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#chore[Symbol.asyncDispose]();
    this.#giveUp(new LarderError("EHOSTUNREACH", "the server stopped before the others had confirmed the change"));
  }

  async #review(): Promise<void> {
    const ids = [...this.#unconfirmed.keys()];
    if (ids.length === 0) return;
    const channels = [...this.#toNotify].map((lessor) => CHANNELS.posted + lessor);
    this.#toNotify.clear();
    // Striking off and extending a cover lock the same row, so only one of the two can succeed.
    const [{ waiting }] = await this.#database.run((sql) =>
      sql<{ waiting: string[] }[]>`
        with struck as (delete from larder.lessors where covered_until < clock_timestamp() returning id)
        select (select count(pg_notify(channel, '')) from unnest(${channels}::text[]) channel),
          array(
            select id from larder.notices
            where id = any(${ids}::text[])
              and lessor = any(array(select id from larder.lessors except select id from struck))
          ) as waiting`
    );
    for (const id of new Set(ids).difference(new Set(waiting))) this.#unconfirmed.delete(id);
    for (const waiter of this.#waiters) {
      if (waiter.ids.some((id) => this.#unconfirmed.has(id))) continue;
      this.#waiters.delete(waiter);
      waiter.resolve();
    }
  }

  #giveUp(error: unknown): void {
    for (const { reject } of this.#waiters) reject(error);
    this.#waiters.clear();
  }
}
