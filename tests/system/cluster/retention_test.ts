import assert from "node:assert/strict";
import { GiB } from "../../../protocol/limits.ts";
import { pruneHistory } from "../../../server/store/cluster/collector.ts";
import { fails, until } from "../../support/expect.ts";
import { test } from "../../support/test.ts";
import { AUTHOR, Cluster, put, versionsOf } from "./cluster.ts";

const DAY = 86_400_000;

test("history keeps the latest versions that fit its size, whichever server replaced them", async () => {
  await using cluster = await Cluster.create();
  const stores = [await cluster.open({ historySize: 25 }), await cluster.open({ historySize: 25 })];
  const versions: number[] = [];
  for (let index = 0; index < 6; index++) versions.unshift((await put(stores[index % 2], "a", "ten bytes!")).version);
  await until("it is pruned", async () => (await versionsOf(stores[0], "a")).length <= 3);
  assert.deepEqual(await versionsOf(stores[0], "a"), versions.slice(0, 3));
  await fails(stores[0].restore("a", { ...AUTHOR, version: versions[3] }), "ENOENT");
});

test("a version larger than the whole history is dropped, and pushes out no other", async () => {
  await using cluster = await Cluster.create();
  const store = await cluster.open();
  const [small, , current] = [
    await put(store, "a", "1"),
    await put(store, "a", "too large"),
    await put(store, "a", "3"),
  ];
  await pruneHistory(await cluster.connect(), { historyAge: DAY, historySize: 5 });
  assert.deepEqual(await versionsOf(store, "a"), [current.version, small.version]);
});

test("history's age counts from when a version was replaced, and spares current ones", async () => {
  await using cluster = await Cluster.create();
  const store = await cluster.open();
  const [old, recent, current] = [
    await put(store, "a", "1"),
    await put(store, "a", "22"),
    await put(store, "a", "333"),
  ];
  await cluster.sql`update larder.versions set retired = now() - interval '25 hours' where version = ${old.version}`;
  await pruneHistory(await cluster.connect(), { historyAge: DAY, historySize: Infinity });
  assert.deepEqual(await versionsOf(store, "a"), [current.version, recent.version]);
  assert.equal((await cluster.sql`select history_bytes::integer from larder.store`)[0].history_bytes, 2);
});

test("huge versions are dropped in separate transactions, so that none outlasts the time-out", async () => {
  for (const historySize of [GiB, Infinity]) {
    await using cluster = await Cluster.create();
    const backend = await cluster.connect();
    await cluster.sql.unsafe(`
      insert into larder.versions (version, node, size, hash, author, mtime, permissions, retired)
      select version, 0, ${100 * GiB}, '', '', 0, 0, now() from generate_series(1, 3) version;
      insert into larder.objects (name, hash) values ('zeros', '');
      insert into larder.pieces select 1, position, 'zeros' from generate_series(1, 12800) position;
      create table drops (transaction xid8);
      create function note() returns trigger language plpgsql as $$ begin
        insert into drops values (pg_current_xact_id());
        return null;
      end $$;
      create trigger note after delete on larder.versions for each row execute function note()`);
    await pruneHistory(backend, { historyAge: 0, historySize });
    assert.equal((await cluster.sql`select distinct transaction from drops`).length, 3);
  }
});

test("histories outlive their directory, and join those of a directory that is renamed into its place", async () => {
  await using cluster = await Cluster.create();
  const store = await cluster.open();
  for (const path of ["old", "old/in", "new", "new/in"]) await store.mkdir(path, AUTHOR);
  const [first, only] = [await put(store, "old/in/a", "1"), await put(store, "old/in/b", "2")];
  const second = await put(store, "new/in/a", "3");
  for (const path of ["old/in/a", "old/in/b"]) await store.unlink(path, AUTHOR);
  for (const path of ["old/in", "old"]) await store.rmdir(path, AUTHOR);
  assert.deepEqual(await versionsOf(store, "old/in/a"), [first.version]);
  await store.rename("new", "old", AUTHOR);
  assert.deepEqual(await versionsOf(store, "old/in/a"), [second.version, first.version]);
  assert.deepEqual(await versionsOf(store, "old/in/b"), [only.version]);
  assert.deepEqual((await store.list("old/in", { limit: 10 })).entries.map(({ name }) => name), ["a"]);
});

test("a rename succeeds while a history that it would join is being dropped", async () => {
  await using cluster = await Cluster.create();
  const store = await cluster.open({ historyAge: DAY });
  for (const path of ["from", "to"]) await store.mkdir(path, AUTHOR);
  const [expired, kept] = [await put(store, "from/a", "1"), await put(store, "to/a", "2")];
  for (const path of ["from/a", "to/a"]) await store.unlink(path, AUTHOR);
  const pruning = await cluster.holdNextCommit("delete on larder.nodes");
  await cluster.sql`update larder.versions set retired = now() - interval '2 days' where version = ${expired.version}`;
  await store.mkdir("wakes the pruning", AUTHOR);
  await pruning.reached();
  await Promise.all([store.rename("from", "to", AUTHOR), cluster.waiters(2).then(pruning.release)]);
  assert.deepEqual(await versionsOf(store, "to/a"), [kept.version]);
});
