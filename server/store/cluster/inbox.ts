import { LIMITS } from "../../../protocol/limits.ts";
import type { Log } from "../../../protocol/log.ts";
import type { Change } from "../../../protocol/schemas.ts";
import { Chore } from "./chore.ts";
import { type Database, detailOf } from "./database.ts";
import { CHANNELS } from "./outbox.ts";

/** How soon a notice is found if its notification was lost, or its sender died before sending one. */
const POLL_MS = 250;

/** Hands other servers' notices to this server's proxies, and confirms each as soon as they have. */
export class Inbox implements AsyncDisposable {
  handler: (changes: Change[]) => Promise<void> = () => Promise.resolve();
  /** Whether other servers may be posting to this one. */
  isOpen = false;
  #database: Database;
  #server: string;
  #taken = new Set<string>();
  #handled = new Set<string>();
  #chore: Chore;
  #failed: (error: unknown) => void;

  constructor(database: Database, { server, log }: { server: string; log: Log }) {
    this.#database = database;
    this.#server = server;
    this.#failed = (error) => log("warn", "other servers' changes could not be passed on", { error: detailOf(error) });
    this.#chore = new Chore(() => this.#exchange(), {
      everyMs: () => this.isOpen ? POLL_MS : Infinity,
      failed: this.#failed,
    });
  }

  wake(): void {
    this.#chore.wake();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#chore[Symbol.asyncDispose]();
  }

  async #exchange(): Promise<void> {
    if (!this.isOpen) return;
    const handled = [...this.#handled];
    const [{ notices }] = await this.#database.run((sql) =>
      // A confirmation that a crash loses is merely made again, so it need not wait for the disk.
      sql<{ notices: { id: string; changes: Change[] }[] | null }[]>`
        with confirmed as (
          delete from larder.notices where lessor = ${this.#server} and id = any(${handled}::text[]) returning sender
        )
        select set_config('synchronous_commit', 'off', true),
          (select count(pg_notify(${CHANNELS.confirmed}::text || sender, '')) from confirmed),
          (select jsonb_agg(page) from (
            select id, changes from larder.notices
            where lessor = ${this.#server} and id not in (select unnest(${[...this.#taken]}::text[]))
            limit ${LIMITS.pageEntries}
          ) page) as notices`
    );
    for (const id of handled) {
      this.#handled.delete(id);
      this.#taken.delete(id);
    }
    for (const { id, changes } of notices ?? []) this.#handle(id, changes);
  }

  async #handle(id: string, changes: Change[]): Promise<void> {
    this.#taken.add(id);
    try {
      await this.handler(changes);
      this.#handled.add(id);
      this.wake();
    } catch (error) {
      this.#taken.delete(id);
      this.#failed(error);
    }
  }
}
