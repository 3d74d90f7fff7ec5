import { existsSync } from "node:fs";
import { join } from "node:path";
import { hashSource } from "../../protocol/content.ts";
import { lockDirectory } from "../../protocol/directory_lock.ts";
import { LarderError } from "../../protocol/errors.ts";
import type { Blob } from "./blob.ts";
import { Cache, DamagedIndex, DATA_NAME, INDEX_NAME } from "./cache.ts";

export interface CacheReport {
  /** How many files were read and compared with their hashes. */
  checked: number;
  problems: { path: string; problem: string; repaired: boolean }[];
}

/** Compares a cache's files with their hashes. A damaged copy is repaired by dropping it: the server has it. */
export async function checkCache(directory: string, { repair }: { repair: boolean }): Promise<CacheReport> {
  if (!existsSync(join(directory, INDEX_NAME))) throw new LarderError("ENOENT", `there is no cache in ${directory}`);
  try {
    using cache = await Cache.open(directory, { limit: Number.MAX_SAFE_INTEGER });
    return await checkFiles(cache, repair);
  } catch (error) {
    if (!(error instanceof DamagedIndex)) throw error;
    const outcome = repair ? `; the cache starts afresh, and its old files are in ${await setAside(directory)}` : "";
    return {
      checked: 0,
      problems: [{ path: INDEX_NAME, problem: `the index is damaged${outcome}`, repaired: repair }],
    };
  }
}

async function checkFiles(cache: Cache, repair: boolean): Promise<CacheReport> {
  const problems = cache.lost.map((path) => ({ path, problem: "the unsent file is missing", repaired: false }));
  let checked = 0;
  const isDamaged = async (blob: Blob, hash: string | undefined): Promise<boolean> => {
    if (hash === undefined) return false;
    checked++;
    return await hashSource(blob).catch(() => undefined).finally(() => blob.rest()) !== hash;
  };
  for (const [copy] of [...cache.copies.numbered()]) {
    if (!copy.isComplete || !await isDamaged(copy.blob, copy.label.attributes.hash)) continue;
    if (repair) cache.copies.drop(copy);
    problems.push({ path: copy.label.path, problem: "the copy does not match its hash", repaired: repair });
  }
  for (const { blob, hash, path } of cache.unsent.failed()) {
    if (!await isDamaged(blob, hash)) continue;
    problems.push({ path, problem: "the unsent file does not match its hash", repaired: false });
  }
  return { checked, problems };
}

/** Nothing is deleted: without the index, an unsent file can't be told from a copy. */
async function setAside(directory: string): Promise<string> {
  using _lock = await lockDirectory(directory, "the cache");
  const aside = await Deno.makeTempDir({ dir: directory, prefix: "damaged-" });
  for (const name of [DATA_NAME, INDEX_NAME, `${INDEX_NAME}-wal`, `${INDEX_NAME}-shm`]) {
    if (existsSync(join(directory, name))) await Deno.rename(join(directory, name), join(aside, name));
  }
  return aside;
}
