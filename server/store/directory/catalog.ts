import { joinPath, nameOf, parentOf } from "../../../protocol/paths.ts";
import type { Attributes } from "../../../protocol/schemas.ts";
import type { Evidence } from "./stamp.ts";
import { rangeBelow, type State } from "./state.ts";

/** A name as the store last saw it. Only files have a version, a hash and a writer. */
export interface Known extends Evidence {
  path: string;
  kind: Attributes["kind"];
  version: number;
  permissions: number;
  target: string | null;
  writer: string;
}

const COLUMNS = "kind, version, ino, size, mtime, ctime, checked, permissions, hash, target, writer";
const SELECT = `SELECT iif(parent = '', name, parent || '/' || name) AS path, ${COLUMNS} FROM names`;

export function attributesOf({ kind, size, version, mtime, permissions, hash, target }: Known): Attributes {
  const attributes: Attributes = { kind, size, version, mtime, permissions };
  if (hash !== null) attributes.hash = hash;
  if (target !== null) attributes.target = target;
  return attributes;
}

/** The index's table of current names. A name enters it when it is first seen, so start-up reads no tree. */
export class Catalog {
  #state: State;

  constructor(state: State) {
    this.#state = state;
  }

  get(path: string): Known | undefined {
    return this.#state.get(`${SELECT} WHERE parent = ? AND name = ?`, parentOf(path), nameOf(path));
  }

  withVersion(version: number): Known | undefined {
    return this.#state.get(`${SELECT} WHERE version = ? AND kind = 'file'`, version);
  }

  /** Some of the files that have a hash, in order of version. */
  hashedAfter(version: number): Known[] {
    return this.#state.all(`${SELECT} WHERE version > ? AND hash IS NOT NULL ORDER BY version LIMIT 1000`, version);
  }

  pathsIn(directory: string): string[] {
    return this.#state.all<{ name: string }>("SELECT name FROM names WHERE parent = ? AND name <> ''", directory)
      .map(({ name }) => joinPath(directory, name));
  }

  put(known: Known): void {
    const { path, kind, version, ino, size, mtime, ctime, checked, permissions, hash, target, writer } = known;
    const values = [kind, version, ino, size, mtime, ctime, checked, permissions, hash, target, writer];
    this.#state.run(
      `INSERT OR REPLACE INTO names (parent, name, ${COLUMNS}) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)`,
      parentOf(path),
      nameOf(path),
      ...values,
    );
  }

  /** Forgets a name and all below it. */
  remove({ path, kind }: Known): void {
    this.#state.write(() => {
      this.#state.run("DELETE FROM names WHERE parent = ? AND name = ?", parentOf(path), nameOf(path));
      if (kind !== "directory") return;
      this.#state.run("DELETE FROM names WHERE parent = ? OR (parent >= ? AND parent < ?)", path, ...rangeBelow(path));
    });
  }

  /** Moves what lies below a directory. */
  moveBelow(from: string, to: string): void {
    this.#state.run(
      `UPDATE OR REPLACE names SET parent = ?1 || substr(parent, length(?2) + 1)
       WHERE parent = ?2 OR (parent >= ?3 AND parent < ?4)`,
      to,
      from,
      ...rangeBelow(from),
    );
  }
}
