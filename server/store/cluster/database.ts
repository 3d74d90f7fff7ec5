import postgres from "postgres";
import { LarderError, messageOf } from "../../../protocol/errors.ts";
import type { ClusterLimits } from "./options.ts";
import { retry } from "./retry.ts";

/** The pool, or one transaction. */
export type Sql = postgres.ISql;

/** Thrown by work that found the state changed under it and wants to start again. */
export class Overtaken extends Error {}

/** The first half of every advisory lock that is not a path's. */
export const LOCK_CLASS = 0x4c617264;
export const LOCKS = { migration: 1, pruning: 2 } as const;

const INT8 = 20;
/** A serialisation failure, a deadlock or a `lock_timeout`: PostgreSQL has rolled back, and it is worth trying again. */
const CONFLICT = /^(40001|40P01|55P03)$/;
/** A lost connection, a shutdown or start-up, a time-out, too many connections, or a primary turned standby. */
const AWAY = /^(08...|57...|53300|25P03|25006)$/;
const DISK_FULL = "53100";
/** The driver's and the system's codes for a connection that could not be made or kept. */
const CONNECTION_LOST = /^(CONNECT(ION)?_\w+|QUE(RY|UE)_TIMEOUT|CANCEL_UNANSWERED|EAI_\w+|E[A-Z]+)$/;

/** Thrown for work whose commit may be on the primary only, so that a failover could still lose it. */
class Unreplicated extends Error {}

function codeOf(error: unknown): string {
  if (error instanceof LarderError || !(error instanceof Error)) return "";
  return "code" in error && typeof error.code === "string" ? error.code : "";
}

const isConflict = (error: unknown): boolean => error instanceof Overtaken || CONFLICT.test(codeOf(error));
const isOutage = (error: unknown): boolean => AWAY.test(codeOf(error)) || CONNECTION_LOST.test(codeOf(error));

/** Whether a row was deleted between our reading it and our referring to it, or the other way round. */
export function isBrokenReference(error: unknown): boolean {
  return codeOf(error instanceof LarderError ? error.cause : error) === "23503";
}

/** What a client may be told of a failure. The host, the user and the password stay out of it. */
function explain(error: unknown): unknown {
  const code = codeOf(error);
  const cause = { cause: error };
  if (isConflict(error)) return new LarderError("EAGAIN", "PostgreSQL kept reporting conflicts with other changes");
  if (error instanceof Unreplicated) return new LarderError("EHOSTUNREACH", "PostgreSQL's standby is unavailable");
  if (isOutage(error)) return new LarderError("EHOSTUNREACH", `PostgreSQL is unavailable (${code})`, cause);
  if (code === DISK_FULL) return new LarderError("ENOSPC", "PostgreSQL has no space left", cause);
  return code ? new LarderError("EIO", `PostgreSQL reported error ${code}`, cause) : error;
}

/** A failure for the operator's log or terminal, with the service's own words. */
export function detailOf(error: unknown): string {
  const cause = error instanceof LarderError && error.cause ? `: ${messageOf(error.cause)}` : "";
  return messageOf(error) + cause;
}

/** A pool of connections whose calls ride out short outages, and fail clearly and in bounded time in long ones. */
export class Database implements AsyncDisposable {
  #sql: postgres.Sql;
  #patienceMs: number;
  #closed = new AbortController();
  #unreplicatedCommits = 0;

  constructor(url: string, limits: ClusterLimits) {
    if (!/^postgres(ql)?:\/\//.test(url)) {
      throw new LarderError("EINVAL", "the store must be a URL such as postgres://USER@HOST/DATABASE");
    }
    // The driver would take the start of such a password for a host, and the rest for a database, and quote them.
    if (/^\w+:\/\/.*[/?].*@/s.test(url)) {
      throw new LarderError("EINVAL", "in the store's URL, write / ? and @ within a name or password as %2F %3F %40");
    }
    this.#patienceMs = limits.patienceMs;
    const seconds = limits.queryMs / 1000;
    try {
      this.#sql = postgres(url, {
        max: limits.connections,
        connect_timeout: seconds / 2,
        queue_timeout: seconds,
        query_timeout: seconds,
        cancel_timeout: seconds / 5,
        backoff: () => 0.05 + Math.random() / 5,
        target_session_attrs: "read-write",
        fetch_types: false,
        // A commit that times out while it waits for a synchronous standby succeeds, with only this warning.
        onnotice: ({ routine }) => {
          if (routine === "SyncRepWaitForLSN") this.#unreplicatedCommits++;
        },
        // Versions, sizes and ids are all safe integers.
        types: { int8: { to: INT8, from: [INT8], parse: Number, serialize: String } },
        connection: {
          application_name: "larder",
          client_min_messages: "warning",
          // A statement that follows a lock must see what the lock's last holder did.
          default_transaction_isolation: "read committed",
          idle_in_transaction_session_timeout: limits.stalledMs,
          // Every query is a few index probes. Planning or compiling it afresh would cost more than running it.
          plan_cache_mode: "force_generic_plan",
          enable_seqscan: "off",
          jit: "off",
        },
      }) as unknown as postgres.Sql;
    } catch (error) {
      throw new LarderError("EINVAL", "the store's URL has an invalid option", { cause: error });
    }
  }

  /** `work` may run several times, even after it has taken effect. */
  run<T>(work: (sql: Sql) => PromiseLike<T>, patienceMs = this.#patienceMs): Promise<T> {
    const attempt = async (): Promise<T> => {
      const before = this.#unreplicatedCommits;
      const result = await work(this.#sql);
      // The driver doesn't say whose warning it was, so all work that overlapped one is repeated.
      if (this.#unreplicatedCommits > before) throw new Unreplicated();
      return result;
    };
    const isPassing = (error: unknown) => isConflict(error) || isOutage(error) || error instanceof Unreplicated;
    return retry(attempt, { patienceMs, isPassing, signal: this.#closed.signal }).catch((error) => {
      throw explain(error);
    });
  }

  /** As `run`: if the answer to COMMIT is lost, `work` runs again and must notice what it did before. */
  transaction<T>(work: (sql: Sql) => Promise<T>): Promise<T> {
    return this.run(async () => (await this.#sql.begin(async (sql) => ({ result: await work(sql) }))).result);
  }

  /** Calls `hint` for each notification, and after each reconnection, when some may have been missed. */
  async listen(channel: string, hint: () => void): Promise<void> {
    await this.run(() => this.#sql.listen(channel, hint, hint));
  }

  [Symbol.asyncDispose](): Promise<void> {
    this.#closed.abort();
    return this.#sql.end({ timeout: 1 });
  }
}
