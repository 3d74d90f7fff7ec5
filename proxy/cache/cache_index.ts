import type { DatabaseSync, StatementSync } from "node:sqlite";
import { inTransaction, openDatabase } from "../../protocol/database.ts";
import { flushPath } from "../../protocol/disk_file.ts";

const MIGRATIONS = [
  `CREATE TABLE copies (
     blob TEXT PRIMARY KEY, origin TEXT NOT NULL, store TEXT NOT NULL, path TEXT NOT NULL,
     version INTEGER NOT NULL, size INTEGER NOT NULL, mtime REAL NOT NULL, permissions INTEGER NOT NULL, hash TEXT,
     checkedAt REAL NOT NULL, cachedAt REAL NOT NULL, closedTurn INTEGER NOT NULL, flushed INTEGER NOT NULL,
     arrived TEXT
   ) WITHOUT ROWID;
   CREATE TABLE unsent (
     id TEXT PRIMARY KEY, blob TEXT NOT NULL, store TEXT NOT NULL, path TEXT NOT NULL, baseVersion INTEGER NOT NULL,
     reason TEXT NOT NULL, hash TEXT, mtime REAL, permissions INTEGER, createPermissions INTEGER
   ) WITHOUT ROWID;
   CREATE TABLE origins (origin TEXT PRIMARY KEY, ttr REAL) WITHOUT ROWID`,
];

export type CopyRow = {
  blob: string;
  origin: string;
  store: string;
  path: string;
  version: number;
  size: number;
  mtime: number;
  permissions: number;
  hash: string | null;
  checkedAt: number;
  cachedAt: number;
  closedTurn: number;
  flushed: number;
  /** For an incomplete copy, the ranges that are safely on the disk, as JSON. */
  arrived: string | null;
};

export type UnsentRow = {
  id: string;
  blob: string;
  store: string;
  path: string;
  baseVersion: number;
  reason: string;
  hash: string | null;
  mtime: number | null;
  permissions: number | null;
  createPermissions: number | null;
};

/** An origin's own time-to-refresh, which is null for never. */
export type OriginRow = { origin: string; ttr: number | null };

/** One table, read whole at the start and written a row at a time. */
class Table<Row extends Record<string, string | number | null>> {
  #all: StatementSync;
  #put: StatementSync;
  #delete: StatementSync;

  constructor(database: DatabaseSync, name: string) {
    const columns = database.prepare(`PRAGMA table_info(${name})`).all().map((column) => column.name);
    this.#all = database.prepare(`SELECT * FROM ${name}`);
    this.#put = database.prepare(`INSERT OR REPLACE INTO ${name} VALUES (${columns.map((column) => `:${column}`)})`);
    this.#delete = database.prepare(`DELETE FROM ${name} WHERE ${columns[0]} = ?`);
  }

  all(): Row[] {
    return this.#all.all() as Row[];
  }

  put(row: Row): void {
    this.#put.run(row);
  }

  delete(key: string): void {
    this.#delete.run(key);
  }
}

/** What the files under `data/` are. A row without its file, or a file without its row, is dropped at the start. */
export class CacheIndex implements Disposable {
  readonly copies: Table<CopyRow>;
  readonly unsent: Table<UnsentRow>;
  readonly origins: Table<OriginRow>;
  #path: string;
  #database: DatabaseSync;

  constructor(path: string) {
    this.#path = path;
    this.#database = openDatabase(path, { name: "the cache", migrations: MIGRATIONS });
    this.copies = new Table(this.#database, "copies");
    this.unsent = new Table(this.#database, "unsent");
    this.origins = new Table(this.#database, "origins");
  }

  together(work: () => void): void {
    inTransaction(this.#database, work);
  }

  /** Makes every change so far survive a power cut. */
  flush(): Promise<void> {
    return flushPath(`${this.#path}-wal`);
  }

  /** As `flush`, for a caller that must not let other work run in between. */
  flushNow(): void {
    using log = Deno.openSync(`${this.#path}-wal`);
    log.syncSync();
  }

  [Symbol.dispose](): void {
    this.#database.close();
  }
}
