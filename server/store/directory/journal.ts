import { RECEIPT_MS } from "../rules.ts";
import type { Known } from "./catalog.ts";
import { describe } from "./observer.ts";
import type { Parts } from "./parts.ts";
import { lstatIfPresent, lstatIfReachable } from "./root_directory.ts";
import { stampOf, withOwnCtime } from "./stamp.ts";

/**
 * A change that moves or retires a version, written down before it is made. It replaces whatever the catalog has at
 * `path`. `ino` is the file that it puts there, or for `unlink` takes away, which later tells whether it happened.
 */
export type Intent =
  & { path: string; ino: number }
  & (
    | {
      op: "publish";
      size: number;
      mtime: number;
      hash: string;
      permissions: number;
      writer: string;
      upload?: string;
      base?: number;
    }
    | { op: "rename"; from: string }
    | { op: "unlink" }
  );

export interface Receipt {
  path: string;
  version: number;
  overwrote: number | null;
}

type Dependencies = Pick<Parts, "root" | "state" | "catalog" | "history" | "versions" | "openVersions">;

/** Keeps the index true to the disk across a crash at any point of a change. */
export class Journal {
  #parts: Dependencies;

  constructor(parts: Dependencies) {
    this.#parts = parts;
  }

  begin(intent: Intent): number {
    const { state } = this.#parts;
    const sql = "INSERT INTO intents (intent) VALUES (?) RETURNING id";
    return state.write(() => state.all<{ id: number }>(sql, JSON.stringify(intent))[0].id);
  }

  /** Enters a change that has just been made on the disk. */
  record(id: number, intent: Intent): void {
    const { state, catalog, history, openVersions } = this.#parts;
    const replaced = catalog.get(intent.path);
    if (replaced) catalog.remove(replaced);
    const kept = replaced?.kind === "file" ? history.add(replaced) : undefined;
    if (kept) state.afterWrite(() => openVersions.update(kept));
    if (intent.op === "publish") this.#recordPublish(intent, replaced);
    if (intent.op === "rename") this.#recordRename(intent.from, intent.path);
    state.run("UPDATE intents SET recorded = 1 WHERE id = ?", id);
  }

  /** Clears up after a change that was not made. */
  cancel(id: number, intent: Intent): void {
    const { state, catalog, history } = this.#parts;
    const known = catalog.get(intent.path);
    if (known?.kind === "file" && lstatIfPresent(history.hostPathOf(known.version))) {
      if (this.#infoAt(known.path)?.ino === known.ino) {
        history.discard(known.version);
        this.#follow(known, known.path);
      } else {
        // An outside program has taken the file away since, and this is the only trace of it.
        catalog.remove(known);
        history.add(known);
      }
    }
    state.run("DELETE FROM intents WHERE id = ?", id);
  }

  /** With `durable` false, a repeat of the commit is carried out anew. */
  finish(id: number, { intent, durable }: { intent: Intent; durable: boolean }): void {
    const { state } = this.#parts;
    if (!durable && intent.op === "publish") state.run("DELETE FROM receipts WHERE upload = ?", intent.upload ?? null);
    state.run("DELETE FROM intents WHERE id = ?", id);
  }

  receipt(upload: string): Receipt | undefined {
    const sql = "SELECT path, version, overwrote FROM receipts WHERE upload = ? AND made > ?";
    this.#parts.state.catchUp();
    return this.#parts.state.get(sql, upload, Date.now() - RECEIPT_MS);
  }

  expireReceipts(): void {
    this.#parts.state.run("DELETE FROM receipts WHERE made <= ?", Date.now() - RECEIPT_MS);
  }

  /** Settles the changes that the last run left open, and returns them. The disk decides: none is made or undone. */
  recover(): Intent[] {
    const { state } = this.#parts;
    const open = state.all<{ id: number; intent: string; recorded: number }>("SELECT * FROM intents ORDER BY id");
    return open.map(({ id, recorded, ...row }) => {
      const intent: Intent = JSON.parse(row.intent);
      const inPlace = this.#infoAt(intent.path)?.ino === intent.ino;
      const happened = intent.op === "unlink" ? !inPlace : inPlace;
      state.write(() => {
        if (!happened && !recorded) return this.cancel(id, intent);
        if (!recorded) this.record(id, intent);
        this.finish(id, { intent, durable: happened });
      });
      return intent;
    });
  }

  #recordPublish(intent: Intent & { op: "publish" }, replaced: Known | undefined): void {
    const { state, catalog, versions } = this.#parts;
    const { path, ino, size, mtime, hash, writer, upload, base } = intent;
    const info = this.#infoAt(path);
    const version = versions.take();
    // The stamp is the staged file's, so that an outside edit since the rename still shows.
    if (info) catalog.put({ ...describe(path, { info }), kind: "file", version, ino, size, mtime, hash, writer });
    if (upload === undefined) return;
    const overwrote = replaced?.kind === "file" && replaced.version !== base ? replaced.version : null;
    state.run("INSERT OR REPLACE INTO receipts VALUES (?, ?, ?, ?, ?)", upload, path, version, overwrote, Date.now());
  }

  #recordRename(from: string, to: string): void {
    const { catalog, history } = this.#parts;
    const moved = catalog.get(from);
    history.move(from, to);
    if (!moved) return;
    if (moved.kind === "directory") catalog.moveBelow(from, to);
    catalog.remove(moved);
    this.#follow(moved, to);
  }

  /** Enters a file at the path, and with the ctime, that Larder's own link or rename has given it. */
  #follow(known: Known, path: string): void {
    const { state, catalog, openVersions } = this.#parts;
    const info = this.#infoAt(path);
    if (!info) return;
    const now = { ...withOwnCtime(known, stampOf(info).ctime), path };
    catalog.put(now);
    state.afterWrite(() => openVersions.update(now));
  }

  /** A path that is out of reach counts as empty: an intent that could never be settled would stop the whole store. */
  #infoAt(path: string): Deno.FileInfo | undefined {
    return lstatIfReachable(this.#parts.root.hostPathOf(path));
  }
}
