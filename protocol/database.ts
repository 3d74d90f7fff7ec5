import { DatabaseSync } from "node:sqlite";
import { LarderError } from "./errors.ts";

export interface Format {
  /** What the database belongs to, for messages: `the cache`. */
  name: string;
  /** The SQL that leads from each format version to the next, starting from nothing. Released steps never change. */
  migrations: readonly string[];
}

/**
 * Opens a SQLite database and brings it up to date. One from a newer release is refused, and left as it is.
 * Its commits survive the end of the process at once, and a power cut once the `-wal` file has been flushed.
 */
export function openDatabase(path: string, { name, migrations }: Format): DatabaseSync {
  const database = new DatabaseSync(path);
  try {
    const found = Number(database.prepare("PRAGMA user_version").get()?.user_version);
    if (found > migrations.length) {
      throw new LarderError(
        "ENOTSUP",
        `${name} has format ${found}, from a newer Larder; this one reads up to format ${migrations.length}`,
      );
    }
    database.exec("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA journal_size_limit = 4194304");
    for (let version = found; version < migrations.length; version++) {
      inTransaction(database, () => database.exec(`${migrations[version]}; PRAGMA user_version = ${version + 1}`));
    }
    return database;
  } catch (error) {
    database.close();
    throw error;
  }
}

/** Runs `work`, which must be synchronous, so that all of its changes happen or none. It may be nested. */
export function inTransaction<T>(database: DatabaseSync, work: () => T): T {
  database.exec("SAVEPOINT work");
  try {
    const result = work();
    database.exec("RELEASE work");
    return result;
  } catch (error) {
    // On a full disk SQLite may have rolled back by itself.
    if (database.isTransaction) database.exec("ROLLBACK TO work; RELEASE work");
    throw error;
  }
}
