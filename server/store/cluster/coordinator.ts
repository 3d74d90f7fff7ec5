import { randomBytes } from "node:crypto";
import { LarderError } from "../../../protocol/errors.ts";
import type { Log } from "../../../protocol/log.ts";
import type { Change } from "../../../protocol/schemas.ts";
import type { Coordinator } from "../store.ts";
import type { Database } from "./database.ts";
import { Inbox } from "./inbox.ts";
import { CHANNELS, Outbox } from "./outbox.ts";
import { PathLocks } from "./path_locks.ts";

/** A cover lasts this many leases, so that most heartbeats find it long enough already. */
const COVER_LEASES = 1.25;
/** A silent proxy holds a notice up for one lease. A server that is slower than that by this much is behind. */
const OVERDUE_MS = 1_000;
/** Enough to replace a broken connection. A heartbeat is waiting, and the next one will try again. */
const PATIENCE_MS = 250;

/**
 * Keeps push's promise among the servers of one database.
 *
 * A server gives leases only while its row in `larder.lessors` covers them, by the database's clock. Every change
 * leaves a notice for each such row, and is acknowledged once each notice is confirmed or its row has run out and
 * been struck off. A server that finds itself struck off has missed changes, and invalidates everything.
 */
export class ClusterCoordinator implements Coordinator, AsyncDisposable {
  readonly outbox: Outbox;
  #server = randomBytes(16).toString("hex");
  #database: Database;
  #inbox: Inbox;
  /** Set while no change can have been missed. It is replaced, never changed, so that a renewal can tell. */
  #standing: { isEnrolled: boolean } = { isEnrolled: false };
  /** By both clocks, since the monotonic one stands still while the machine sleeps and the other may be set back. */
  #coveredUntil = { monotonic: 0, wall: 0 };
  #turn = 0;
  #renewal?: Promise<void>;

  constructor(database: Database, log: Log) {
    this.#database = database;
    this.outbox = new Outbox(database, this.#server);
    this.#inbox = new Inbox(database, { server: this.#server, log });
  }

  async start(): Promise<void> {
    await this.#database.listen(CHANNELS.posted + this.#server, () => this.#inbox.wake());
    await this.#database.listen(CHANNELS.confirmed + this.#server, () => this.outbox.wake());
  }

  listen(handler: (changes: Change[]) => Promise<void>): void {
    this.#inbox.handler = handler;
  }

  announce(changes: Change[]): Promise<void> {
    return this.outbox.confirmed(changes);
  }

  async cover(ms: number): Promise<void> {
    const monotonic = performance.now() + ms;
    const wall = Date.now() + ms;
    while (!this.#standing.isEnrolled || this.#coveredUntil.monotonic < monotonic || this.#coveredUntil.wall < wall) {
      await (this.#renewal ??= this.#renew(ms).finally(() => this.#renewal = undefined));
    }
  }

  async uncover(): Promise<void> {
    while (this.#renewal) await this.#renewal.catch(() => {});
    this.doubt();
    const turn = this.#turn;
    await this.#database.run(
      (sql) => sql`delete from larder.lessors where id = ${this.#server} and turn <= ${turn}`,
      PATIENCE_MS,
    );
    if (turn === this.#turn) this.#inbox.isOpen = false;
  }

  /** Says that this server may have missed a change, such as one of its own whose outcome it never learned. */
  doubt(): void {
    this.#standing = { isEnrolled: false };
  }

  /** The row stays, as leases may be outstanding. Others strike it off when it has run out. */
  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all([this.#inbox[Symbol.asyncDispose](), this.outbox[Symbol.asyncDispose]()]);
  }

  async #renew(lease: number): Promise<void> {
    const span = Math.ceil(lease * COVER_LEASES);
    const until = { monotonic: performance.now() + span, wall: Date.now() + span };
    if (this.#standing.isEnrolled) {
      if (!await this.#extend(span, lease + OVERDUE_MS)) return this.doubt();
    } else await this.#enrol(span);
    this.#coveredUntil = until;
  }

  /** False if this server has been struck off. */
  async #extend(span: number, overdue: number): Promise<boolean> {
    const [row] = await this.#database.run((sql) =>
      sql<{ behind: boolean }[]>`
        with backlog as (
          select exists (
            select from larder.notices
            where lessor = ${this.#server} and posted < clock_timestamp() - ${overdue} * interval '1ms'
          ) as behind
        )
        update larder.lessors
        set covered_until = greatest(covered_until, case when not behind then now() + ${span} * interval '1ms' end)
        from backlog where id = ${this.#server}
        returning behind`, PATIENCE_MS);
    if (row?.behind) throw new LarderError("EAGAIN", "this server is behind with the changes of the others");
    return row !== undefined;
  }

  async #enrol(span: number): Promise<void> {
    const standing = this.#standing;
    const turn = ++this.#turn;
    this.#inbox.isOpen = true;
    this.#inbox.wake();
    // Every change shares the root's lock. So each has either ended before this, or will see the row.
    await this.#database.run((sql) =>
      sql.batch([
        new PathLocks().own("").take(sql),
        sql`
          insert into larder.lessors values (${this.#server}, ${turn}, clock_timestamp() + ${span} * interval '1ms')
          on conflict (id) do update
          set turn = greatest(lessors.turn, excluded.turn),
            covered_until = greatest(lessors.covered_until, excluded.covered_until)`,
      ]), PATIENCE_MS);
    await this.#inbox.handler([{ path: "", tree: true }]);
    standing.isEnrolled = true;
  }
}
