import { rmSync } from "node:fs";
import { rm } from "node:fs/promises";
import { join } from "node:path";
import { piecesOf } from "../../../protocol/content.ts";
import { DiskFile, flushPath } from "../../../protocol/disk_file.ts";
import { errnoOf } from "../../../protocol/errors.ts";
import { LIMITS } from "../../../protocol/limits.ts";
import type { Content, Retention } from "../store.ts";
import type { Known } from "./catalog.ts";
import { lstatIfPresent } from "./root_directory.ts";
import { stampOf, withOwnCtime } from "./stamp.ts";
import { rangeBelow, type State } from "./state.ts";

const COLUMNS = "version, path, ino, size, mtime, ctime, checked, permissions, hash, writer";
const SELECT = `SELECT ${COLUMNS}, 'file' AS kind, NULL AS target FROM history`;

/** Writes a version's bytes to a new file. */
export async function copyContent(content: Content, hostPath: string): Promise<void> {
  using file = new DiskFile(hostPath, { write: true, createNew: true, mode: 0o600 });
  let offset = 0;
  for await (const piece of piecesOf(content)) {
    file.write(offset, piece);
    offset += piece.length;
  }
}

/** The versions that Larder has replaced or deleted. Each is a row, and a file named by its version. */
export class History {
  readonly directory: string;
  #state: State;
  #retention: Retention;
  #used: { bytes: number; entries: number };
  #dropping?: Promise<void>;

  constructor(state: State, retention: Retention) {
    this.directory = join(state.directory, "history");
    this.#state = state;
    this.#retention = retention;
    Deno.mkdirSync(this.directory, { recursive: true, mode: 0o700 });
    this.#used = { ...state.get("SELECT total(size) AS bytes, count(*) AS entries FROM history")! };
  }

  hostPathOf(version: number): string {
    return join(this.directory, String(version));
  }

  get(version: number): Known | undefined {
    return this.#state.get(`${SELECT} WHERE version = ? AND retired > ?`, version, this.#expiry());
  }

  /** Newest first. */
  of(path: string, { below, limit }: { below: number; limit: number }): Known[] {
    const sql = `${SELECT} WHERE path = ? AND version < ? AND retired > ? ORDER BY version DESC LIMIT ?`;
    return this.#state.all(sql, path, below, this.#expiry(), limit);
  }

  /** Some of the versions above `version`, in order. */
  after(version: number): Known[] {
    return this.#state.all(`${SELECT} WHERE version > ? ORDER BY version LIMIT 1000`, version);
  }

  unhashed(): Known[] {
    return this.#state.all(`${SELECT} WHERE hash IS NULL`);
  }

  wants({ kind, size }: Known): boolean {
    const { historyAge, historySize } = this.#retention;
    return kind === "file" && historyAge > 0 && historySize > 0 && size <= historySize;
  }

  /** Gives a file that is about to be replaced a name here. False if the host won't link it, and it must be copied. */
  link({ version }: Known, hostPath: string): boolean {
    try {
      this.#state.withReserve(() => Deno.linkSync(hostPath, this.hostPathOf(version)));
      return true;
    } catch (error) {
      if (errnoOf(error) === "ENOSPC") throw error;
      return lstatIfPresent(this.hostPathOf(version)) !== undefined;
    }
  }

  async copy(content: Content, stagingDir: string): Promise<void> {
    const { version, mtime } = content.attributes;
    const partial = join(stagingDir, `history-${version}`);
    try {
      await copyContent(content, partial);
      Deno.utimeSync(partial, new Date(mtime), new Date(mtime));
      await flushPath(partial);
      Deno.renameSync(partial, this.hostPathOf(version));
    } finally {
      rmSync(partial, { force: true });
    }
  }

  /** Undoes `link` or `copy` for a version that stays current after all. */
  discard(version: number): void {
    rmSync(this.hostPathOf(version), { force: true });
  }

  /** Records a version that has been replaced, if it was linked or copied. Returns it as it now is. */
  add(replaced: Known): Known | undefined {
    const info = lstatIfPresent(this.hostPathOf(replaced.version));
    if (!info) return undefined;
    const { ino, ctime } = stampOf(info);
    const kept = withOwnCtime({ ...replaced, ino }, ctime);
    const { version, path, size, mtime, checked, permissions, hash, writer } = kept;
    const values = [version, path, ino, size, mtime, ctime, checked, permissions, hash, writer, Date.now()];
    this.#state.run(`INSERT OR REPLACE INTO history (${COLUMNS}, retired) VALUES (?,?,?,?,?,?,?,?,?,?,?)`, ...values);
    this.#state.afterWrite(() => this.#count(size, 1));
    return kept;
  }

  /** Moves the histories of a path and of all below it. */
  move(from: string, to: string): void {
    this.#state.run(
      "UPDATE history SET path = ?1 || substr(path, length(?2) + 1) WHERE path = ?2 OR (path >= ?3 AND path < ?4)",
      to,
      from,
      ...rangeBelow(from),
    );
  }

  /** The file goes before the row, so that a crash leaves nothing that is not accounted for. */
  async drop({ version, size }: Pick<Known, "version" | "size">): Promise<void> {
    await rm(this.hostPathOf(version), { force: true });
    this.#state.run("DELETE FROM history WHERE version = ?", version);
    this.#count(size, -1);
  }

  /** Drops what was replaced longest ago, until the rest fits. */
  async fit(): Promise<void> {
    const { historySize } = this.#retention;
    const isOver = (): boolean => this.#used.bytes > historySize || this.#used.entries > LIMITS.historyEntries;
    if (isOver()) await this.#dropOldestWhile(isOver);
  }

  /** Drops what is too old. Meanwhile it is already left out of every answer. */
  expire(signal: AbortSignal): Promise<void> {
    return this.#dropOldestWhile((retired) => retired <= this.#expiry() && !signal.aborted);
  }

  async #dropOldestWhile(due: (retired: number) => boolean): Promise<void> {
    for (;;) {
      const oldest = this.#state.get<{ version: number; size: number; retired: number }>(
        "SELECT version, size, retired FROM history ORDER BY retired, version LIMIT 1",
      );
      if (!oldest || !due(oldest.retired)) return;
      await (this.#dropping ??= this.drop(oldest).finally(() => this.#dropping = undefined));
    }
  }

  #count(size: number, sign: 1 | -1): void {
    this.#used.bytes += sign * size;
    this.#used.entries += sign;
  }

  #expiry(): number {
    return Date.now() - this.#retention.historyAge;
  }
}
