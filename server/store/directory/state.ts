import { randomBytes, randomUUID } from "node:crypto";
import { rmSync } from "node:fs";
import { join } from "node:path";
import type { DatabaseSync, SQLInputValue, StatementSync } from "node:sqlite";
import { inTransaction, openDatabase } from "../../../protocol/database.ts";
import { errnoOf, LarderError, messageOf } from "../../../protocol/errors.ts";
import { MiB } from "../../../protocol/limits.ts";

export const INDEX_FILE = "index.db";

const MIGRATIONS = [`
  CREATE TABLE store (id TEXT NOT NULL);
  CREATE TABLE names (
    parent TEXT NOT NULL, name TEXT NOT NULL, kind TEXT NOT NULL, version INTEGER NOT NULL,
    ino REAL NOT NULL, size INTEGER NOT NULL, mtime REAL NOT NULL, ctime REAL NOT NULL, checked REAL NOT NULL,
    permissions INTEGER NOT NULL, hash TEXT, target TEXT, writer TEXT NOT NULL,
    PRIMARY KEY (parent, name)
  ) WITHOUT ROWID;
  CREATE INDEX names_by_version ON names (version);
  CREATE TABLE history (
    version INTEGER PRIMARY KEY, path TEXT NOT NULL, retired INTEGER NOT NULL,
    ino REAL NOT NULL, size INTEGER NOT NULL, mtime REAL NOT NULL, ctime REAL NOT NULL, checked REAL NOT NULL,
    permissions INTEGER NOT NULL, hash TEXT, writer TEXT NOT NULL
  );
  CREATE INDEX history_by_path ON history (path);
  CREATE INDEX history_by_age ON history (retired);
  CREATE INDEX history_unhashed ON history (version) WHERE hash IS NULL;
  CREATE TABLE intents (id INTEGER PRIMARY KEY, intent TEXT NOT NULL, recorded INTEGER NOT NULL DEFAULT 0);
  CREATE TABLE receipts (
    upload TEXT PRIMARY KEY, path TEXT NOT NULL, version INTEGER NOT NULL, overwrote INTEGER, made INTEGER NOT NULL
  ) WITHOUT ROWID;
  CREATE INDEX receipts_by_age ON receipts (made)
`];

/** Space set aside so that the index can still record, and files still be read and deleted, when the disk fills. */
const RESERVE_BYTES = MiB;

/** The index is unreadable as a database. */
export class DamagedIndex extends LarderError {}

/** The index in a root's state directory, which the caller has locked. */
export class State implements Disposable {
  readonly directory: string;
  readonly id: string;
  #database: DatabaseSync;
  #statements = new Map<string, StatementSync>();
  #hasReserve = false;
  #effects: (() => void)[] = [];
  #owed: (() => void)[] = [];

  constructor(directory: string) {
    this.directory = directory;
    try {
      this.#database = openDatabase(join(directory, INDEX_FILE), { name: "the root", migrations: MIGRATIONS });
    } catch (error) {
      if (!isCorruption(error)) throw error;
      throw new DamagedIndex("EIO", `the root's index is damaged (${messageOf(error)}); run larder check --repair`);
    }
    this.id = this.get<{ id: string }>("SELECT id FROM store")?.id ?? this.#newId();
  }

  get<Row>(sql: string, ...values: SQLInputValue[]): Row | undefined {
    return this.#prepared(sql).get(...values) as Row | undefined;
  }

  all<Row>(sql: string, ...values: SQLInputValue[]): Row[] {
    return this.#prepared(sql).all(...values) as Row[];
  }

  run(sql: string, ...values: SQLInputValue[]): void {
    this.write(() => this.#prepared(sql).run(...values));
  }

  /** Makes all of the changes of `work` or none. It may run `work` twice. */
  write<T>(work: () => T): T {
    return this.#database.isTransaction ? work() : this.withReserve(() => this.#transact(work));
  }

  /** Runs `work`, and on a full disk once more, with the reserve's space. Not for use inside a write. */
  withReserve<T>(work: () => T): T {
    try {
      return work();
    } catch (error) {
      if (errnoOf(error) !== "ENOSPC") throw error;
      this.#dropReserve();
      // After a checkpoint the log starts again from its beginning, in space that it already has.
      this.#database.exec("PRAGMA wal_checkpoint(RESTART)");
      return work();
    }
  }

  /** Runs `effect` once the write under way has succeeded, so that memory never holds what the index does not. */
  afterWrite(effect: () => void): void {
    if (this.#database.isTransaction) this.#effects.push(effect);
    else effect();
  }

  /** Writes down something that has already happened on the disk. If that fails, `catchUp` tries it again. */
  mustWrite(work: () => void): void {
    this.#owed.push(work);
    this.catchUp();
  }

  /** Throws while the index lags behind the disk, as it would then take Larder's own change for an outside edit. */
  catchUp(): void {
    if (this.#database.isTransaction) return;
    for (; this.#owed.length > 0; this.#owed.shift()) this.write(this.#owed[0]);
  }

  /** Throws ENOSPC unless the reserve is in place. Whatever adds content asks first. */
  requireReserve(): void {
    if (this.#hasReserve) return;
    try {
      // Random, or a file system that compresses would set nothing aside.
      Deno.writeFileSync(join(this.directory, "reserve"), randomBytes(RESERVE_BYTES), { mode: 0o600 });
      this.#hasReserve = true;
    } catch (error) {
      this.#dropReserve();
      throw error;
    }
  }

  [Symbol.dispose](): void {
    this.#statements.clear();
    this.#dropReserve();
    this.#database.close();
  }

  #transact<T>(work: () => T): T {
    this.#effects = [];
    const result = inTransaction(this.#database, work);
    for (const effect of this.#effects.splice(0)) effect();
    return result;
  }

  #dropReserve(): void {
    this.#hasReserve = false;
    rmSync(join(this.directory, "reserve"), { force: true });
  }

  #newId(): string {
    const id = randomUUID();
    this.run("INSERT INTO store VALUES (?)", id);
    return id;
  }

  #prepared(sql: string): StatementSync {
    let statement = this.#statements.get(sql);
    if (!statement) this.#statements.set(sql, statement = this.#database.prepare(sql));
    return statement;
  }
}

/** By SQLite's text, as not every error of it carries its number. */
export function isCorruption(error: unknown): boolean {
  return /^(database disk image is malformed|malformed database schema|file is not a database)/.test(messageOf(error));
}

/** The bounds between which every path strictly below `path` sorts, as `0` is the character after `/`. */
export function rangeBelow(path: string): [string, string] {
  return [`${path}/`, `${path}0`];
}
