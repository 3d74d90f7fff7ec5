import { createHash } from "node:crypto";
import { piecesOf } from "../../../protocol/content.ts";
import { CLUSTER_LIMITS, LIMITS } from "../../../protocol/limits.ts";
import type { StoreReport } from "../store.ts";
import { type Backend, openBackend } from "./backend.ts";
import { BadObject, ObjectCache } from "./object_cache.ts";
import { keyOf, OBJECTS } from "./objects.ts";
import type { ClusterOptions } from "./options.ts";
import { findVersion, type StoredVersion } from "./queries.ts";
import { makeWorkDirectory } from "./work_directory.ts";

type Problem = StoreReport["problems"][number];

interface Inspection {
  backend: Backend;
  cache: ObjectCache;
  repair: boolean;
}

const PARALLEL_VERSIONS = 8;

/**
 * Reads every version through, and looks for objects that the database doesn't know. Servers may keep running.
 * A repair deletes the unknown objects, and marks the bad ones so that the next write of their bytes replaces them.
 */
export async function checkClusterStore(
  options: ClusterOptions,
  { repair }: { repair: boolean },
): Promise<StoreReport> {
  await using directory = await makeWorkDirectory();
  await using backend = await openBackend(options, { limits: CLUSTER_LIMITS, create: false });
  await using cache = new ObjectCache(backend, directory.objects);
  const inspection = { backend, cache, repair };
  const report: StoreReport = { checked: 0, problems: [] };
  for await (const versions of allVersions(backend)) {
    for (const problems of await Promise.all(versions.map((version) => checkVersion(version, inspection)))) {
      if (problems) report.checked++;
      report.problems.push(...problems ?? []);
    }
  }
  for await (const keys of backend.bucket.list(OBJECTS)) report.problems.push(...await findStrays(keys, inspection));
  return report;
}

/** Those that exist at the start, a few at a time. */
async function* allVersions({ database }: Backend): AsyncGenerator<number[]> {
  for (let below = Number.MAX_SAFE_INTEGER;;) {
    const rows = await database.run((sql) =>
      sql<{ version: number }[]>`
        select version from larder.versions where version < ${below} order by version desc limit ${LIMITS.pageEntries}`
    );
    if (rows.length === 0) return;
    const versions = rows.map(({ version }) => version);
    below = versions.at(-1)!;
    while (versions.length > 0) yield versions.splice(0, PARALLEL_VERSIONS);
  }
}

/** Undefined if the version has left the history meanwhile. */
async function checkVersion(version: number, inspection: Inspection): Promise<Problem[] | undefined> {
  const find = () => inspection.backend.database.run((sql) => findVersion(sql, version));
  const stored = await find();
  if (!stored) return undefined;
  const faults = await faultsOf(stored, inspection);
  if (faults.length > 0 && !await find()) return undefined;
  return faults.map((fault) => ({ path: stored.path, problem: `version ${version}: ${fault}`, repaired: false }));
}

async function faultsOf({ attributes, objects }: StoredVersion, inspection: Inspection): Promise<string[]> {
  const { backend: { database, limits: { objectBytes } }, cache, repair } = inspection;
  const { size } = attributes;
  if (objects.length !== Math.ceil(size / objectBytes)) return ["the database lists the wrong number of objects"];
  const source = { size, read: cache.reader(objects, size) };
  const hash = createHash("sha256");
  const faults: string[] = [];
  for (let start = 0; start < size; start += objectBytes) {
    try {
      for await (const piece of piecesOf(source, start, Math.min(size, start + objectBytes))) hash.update(piece);
    } catch (error) {
      if (!(error instanceof BadObject)) throw error;
      const { object, message } = error;
      if (repair) await database.run((sql) => sql`update larder.objects set stored = false where name = ${object}`);
      faults.push(repair ? `${message}; writing the same content again will replace it` : message);
    }
  }
  return faults.length > 0 || hash.digest("hex") === attributes.hash ? faults : ["its content doesn't match its hash"];
}

/** An object's row is written before it is sent and deleted after it is, so one that outlasts its row is a stray. */
async function findStrays(keys: string[], { backend: { database, bucket }, repair }: Inspection): Promise<Problem[]> {
  const names = keys.map((key) => key.slice(OBJECTS.length)).filter((name) => /^[0-9a-f]{64}-[0-9a-f]+$/.test(name));
  const unknown = await database.run((sql) =>
    sql<{ name: string }[]>`
      select name from unnest(${names}::text[]) listed (name)
      where (select true from larder.objects where name = listed.name) is null
        and (select true from larder.garbage where name = listed.name) is null`
  );
  const problems: Problem[] = [];
  for (const key of unknown.map(({ name }) => keyOf(name))) {
    if (!(await Array.fromAsync(bucket.list(key))).flat().includes(key)) continue;
    if (repair) await bucket.delete(key);
    problems.push({ path: key, problem: "the database doesn't know this object", repaired: repair });
  }
  return problems;
}
