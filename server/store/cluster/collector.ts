import { errnoOf } from "../../../protocol/errors.ts";
import { CLUSTER_LIMITS, LIMITS } from "../../../protocol/limits.ts";
import type { Retention } from "../store.ts";
import type { Backend } from "./backend.ts";
import { isBrokenReference, LOCK_CLASS, LOCKS, type Sql } from "./database.ts";
import { keyOf } from "./objects.ts";
import { checkFormat } from "./schema.ts";

/** Rows in one step, so that no transaction is long. */
const BATCH = LIMITS.pageEntries;
/** A version has a piece for each of its objects, so large ones fill a step sooner. */
const BATCH_PIECES = 10 * BATCH;
const BATCH_BYTES = BATCH_PIECES * CLUSTER_LIMITS.objectBytes;
const DELETES_IN_BATCH = 100;
const PARALLEL_DELETES = 8;

interface Past {
  version: number;
  size: number;
}

const sizeOf = (versions: Past[]): number => versions.reduce((sum, { size }) => sum + size, 0);

// Every server runs these, and any may be killed at any point. Each step is one transaction, and each query reads
// an index of the rows that are due, so its cost doesn't grow with the store.

/** Drops the past versions that are too old, then the oldest until the rest fit. */
export async function pruneHistory({ database }: Backend, retention: Retention): Promise<void> {
  await repeat(() => database.transaction((sql) => pruneSome(sql, retention)));
}

/** Deletes the objects that no version refers to and no server is using, and the records that have expired. */
export async function collectGarbage(backend: Backend): Promise<void> {
  const { database, limits } = backend;
  await repeat(() => database.run((sql) => checkFormat(sql).then(() => dropRecords(sql))));
  await repeat(() => database.run((sql) => checkFormat(sql).then(() => condemnObjects(sql, limits.graceMs))));
  await repeat(() => deleteGarbage(backend));
}

/** Runs a step until it says that there is no more to do. */
async function repeat(step: () => Promise<boolean>): Promise<void> {
  for (let more = true; more;) {
    // A broken reference means that a change has just taken up one of the rows. The next attempt will see that.
    more = await step().catch((error) => isBrokenReference(error) || Promise.reject(error));
  }
}

async function pruneSome(sql: Sql, { historyAge, historySize }: Retention): Promise<boolean> {
  await sql`select pg_advisory_xact_lock(${LOCK_CLASS}, ${LOCKS.pruning})`;
  await checkFormat(sql);
  // The total is kept here and not by each commit, which would make all commits queue for one row.
  const [{ before }] = await sql<{ before: number }[]>`select history_bytes as before from larder.store`;
  const fresh = await sql<Past[]>`
    with due as (
      select version, sum(size) over (order by version) - size as ahead
      from larder.versions where retired is not null and not counted order by version limit ${BATCH}
    )
    update larder.versions set counted = true
    where version = any(array(select version from due where ahead < ${BATCH_BYTES}::bigint))
    returning version, size`;
  // A version that can never fit must not push out all the others on its way.
  const fits = ({ size }: Past): boolean => historySize > 0 && size <= historySize;
  await dropVersions(sql, fresh.filter((row) => !fits(row)));
  const total = before + sizeOf(fresh.filter(fits));
  const youngest = total > historySize ? 0 : Math.min(historyAge, Date.now());
  const oldest = await sql<(Past & { age: number })[]>`
    select version, size, (extract(epoch from clock_timestamp() - retired) * 1000)::double precision as age
    from larder.versions where counted and retired <= now() - ${youngest} * interval '1ms'
    order by retired limit ${BATCH}`;
  let kept = total;
  const dropped: Past[] = [];
  for (const past of oldest) {
    if ((past.age < historyAge && kept <= historySize) || total - kept >= BATCH_BYTES) break;
    dropped.push(past);
    kept -= past.size;
  }
  await dropVersions(sql, dropped);
  await sql`update larder.store set history_bytes = ${kept} where history_bytes <> ${kept}`;
  return [fresh, dropped].some((batch) => batch.length === BATCH || sizeOf(batch) >= BATCH_BYTES);
}

/** Drops past versions, and the ghosts that stood only for them. The grace period of their objects starts now. */
async function dropVersions(sql: Sql, dropped: Past[]): Promise<void> {
  if (dropped.length === 0) return;
  const versions = dropped.map(({ version }) => version);
  // One version may have more pieces than a statement has time for.
  for (let count = BATCH_PIECES; count === BATCH_PIECES;) {
    [{ count }] = await sql<{ count: number }[]>`
      with freed as (
        delete from larder.pieces where ctid = any(array(
          select ctid from larder.pieces where version = any(${versions}::bigint[]) limit ${BATCH_PIECES}
        ))
        returning object
      ), unused as (
        update larder.objects set used = clock_timestamp() where name = any(array(select object from freed))
      )
      select count(*) from freed`;
  }
  let nodes = await sql<{ id: number }[]>`
    delete from larder.versions where version = any(${versions}::bigint[]) returning node as id`;
  while (nodes.length > 0) {
    nodes = await sql<{ id: number }[]>`
      delete from larder.nodes ghost
      where id = any(${nodes.map(({ id }) => id)}::bigint[]) and kind is null
        and (select true from larder.versions where node = ghost.id limit 1) is null
        and (select true from larder.nodes where parent = ghost.id limit 1) is null
      returning parent as id`;
  }
}

/** If a commit takes up one of these objects meanwhile, the foreign key of its piece makes one of the two fail. */
async function condemnObjects(sql: Sql, graceMs: number): Promise<boolean> {
  const [{ due }] = await sql<{ due: number }[]>`
    with due as (
      select name, (select true from larder.pieces where object = name limit 1) as needed
      from larder.objects where used < now() - ${graceMs} * interval '1ms'
      order by used limit ${BATCH} for update skip locked
    ), spared as (
      update larder.objects set used = null where name = any(array(select name from due where needed))
    ), condemned as (
      delete from larder.objects where name = any(array(select name from due where needed is null)) returning name
    ), listed as (
      insert into larder.garbage select name from condemned
    )
    select count(*) as due from due`;
  return due === BATCH;
}

/** Two collectors may delete the same object, which is harmless: its name is never used again. */
async function deleteGarbage({ database, bucket }: Backend): Promise<boolean> {
  // The write shares the work among collectors. It also waits for a synchronous standby, which must never be promoted
  // believing that these objects exist.
  const rows = await database.run((sql) =>
    sql<{ name: string }[]>`
      update larder.garbage set tried = now()
      where name = any(array(
        select name from larder.garbage order by tried limit ${DELETES_IN_BATCH} for update skip locked
      ))
      returning name`
  );
  const gone: string[] = [];
  const failures: unknown[] = [];
  const remove = ({ name }: { name: string }): Promise<unknown> =>
    bucket.delete(keyOf(name)).then(() => gone.push(name), (error) => failures.push(error));
  // A refusal may concern one object only, such as one under a legal hold. Only an outage ends the batch.
  const isOutage = (error: unknown): boolean => errnoOf(error) !== "EIO";
  for (let next = 0; next < rows.length && !failures.some(isOutage); next += PARALLEL_DELETES) {
    await Promise.all(rows.slice(next, next + PARALLEL_DELETES).map(remove));
  }
  if (gone.length > 0) await database.run((sql) => sql`delete from larder.garbage where name = any(${gone}::text[])`);
  if (failures.length > 0) throw failures[0];
  return rows.length === DELETES_IN_BATCH;
}

async function dropRecords(sql: Sql): Promise<boolean> {
  await sql`delete from larder.lessors where covered_until < clock_timestamp()`;
  // A server that enrols again invalidates everything, so it doesn't need its old notices.
  await sql`delete from larder.notices where lessor not in (select id from larder.lessors)`;
  const { count } = await sql`
    delete from larder.receipts
    where id = any(array(select id from larder.receipts where expires < now() limit ${BATCH} for update skip locked))`;
  return count === BATCH;
}
