import { join } from "node:path";
import { hashSource } from "../../../protocol/content.ts";
import { toLarderError } from "../../../protocol/errors.ts";
import { silentLog } from "../../../protocol/log.ts";
import type { StoreReport } from "../store.ts";
import type { Known } from "./catalog.ts";
import { HostFile } from "./host_file.ts";
import { OUTSIDE_WRITER } from "./observer.ts";
import { claimRoot, openParts, type Parts } from "./parts.ts";
import { findRoot, lstatIfPresent, STATE_NAME } from "./root_directory.ts";
import { sameStamp, type Stamp } from "./stamp.ts";
import { DamagedIndex, INDEX_FILE, isCorruption } from "./state.ts";

/**
 * Compares a root's versions with their hashes. Its server must be stopped. A repair never changes a served file:
 * it only makes the index true again.
 */
export async function checkDirectoryStore(root: string, { repair }: { repair: boolean }): Promise<StoreReport> {
  const hostPath = findRoot(root);
  const report: StoreReport = { checked: 0, problems: [] };
  if (!lstatIfPresent(join(hostPath, STATE_NAME, INDEX_FILE))) return report;
  using _claim = await claimRoot(hostPath);
  try {
    await using parts = await openParts(hostPath, { historyAge: Infinity, historySize: Infinity, log: silentLog });
    const verdict = parts.state.get<{ integrity_check: string }>("PRAGMA integrity_check(1)")?.integrity_check;
    if (verdict !== "ok") throw new DamagedIndex("EIO");
    await checkCurrent(parts, { report, repair });
    await checkHistory(parts, { report, repair });
  } catch (error) {
    if (!(error instanceof DamagedIndex) && !isCorruption(error)) throw error;
    if (repair) setIndexAside(join(hostPath, STATE_NAME));
    const problem = "the index is damaged; without it the files are served as a new store, with no history";
    report.problems.push({ path: `${STATE_NAME}/${INDEX_FILE}`, problem, repaired: repair });
  }
  return report;
}

interface Run {
  report: StoreReport;
  repair: boolean;
}

async function checkCurrent({ root, catalog, versions }: Parts, { report, repair }: Run): Promise<void> {
  for (const known of inPages((after) => catalog.hashedAfter(after))) {
    const { path } = known;
    const found = await readThrough(root.hostPathOf(path));
    if (typeof found === "string") report.problems.push({ path, problem: found, repaired: false });
    // A missing file or a new stamp is an outside edit, which the server takes in by itself.
    if (typeof found !== "object") continue;
    report.checked++;
    if (found.hash === known.hash || !sameStamp(found, known)) continue;
    const problem = `the content is not that of version ${known.version}, though the file shows no sign of an edit`;
    // Giving what is there a version of its own keeps proxies from mixing it up with their copies.
    if (repair) {
      catalog.put({ ...known, hash: null, checked: Date.now(), version: versions.take(), writer: OUTSIDE_WRITER });
    }
    report.problems.push({ path, problem, repaired: repair });
  }
}

async function checkHistory({ history }: Parts, { report, repair }: Run): Promise<void> {
  const strays = new Set(Array.from(Deno.readDirSync(history.directory), ({ name }) => name));
  for (const known of inPages((after) => history.after(after))) {
    const { path, version } = known;
    strays.delete(String(version));
    const found = await readThrough(history.hostPathOf(version));
    if (typeof found === "string") {
      report.problems.push({ path, problem: `version ${version} ${found}`, repaired: false });
      continue;
    }
    if (found && known.hash !== null) report.checked++;
    if (found && (known.hash === null ? sameStamp(found, known) : found.hash === known.hash)) continue;
    if (repair) await history.drop(known);
    const problem = `version ${version} in its history ${found ? "has been altered" : "is missing"}`;
    report.problems.push({ path, problem, repaired: repair });
  }
  for (const name of strays) {
    const problem = "belongs to no history; delete it if you don't need it";
    report.problems.push({ path: `${STATE_NAME}/history/${name}`, problem, repaired: false });
  }
}

function* inPages(page: (after: number) => Known[]): Generator<Known> {
  for (let rows = page(0); rows.length > 0; rows = page(rows.at(-1)!.version)) yield* rows;
}

/** A file's stamp and hash, or why it can't be read, or nothing if no file is there. */
async function readThrough(hostPath: string): Promise<(Stamp & { hash: string }) | string | undefined> {
  try {
    if (!lstatIfPresent(hostPath)?.isFile) return undefined;
    using file = new HostFile(hostPath);
    const hash = await hashSource(file);
    return { ...file.stamp(), hash };
  } catch (error) {
    return `can't be read: ${toLarderError(error).message}`;
  }
}

function setIndexAside(directory: string): void {
  const aside = `damaged-${Date.now()}-${INDEX_FILE}`;
  for (const suffix of ["-wal", "-shm", ""]) {
    const file = join(directory, INDEX_FILE + suffix);
    if (lstatIfPresent(file)) Deno.renameSync(file, join(directory, aside + suffix));
  }
}
