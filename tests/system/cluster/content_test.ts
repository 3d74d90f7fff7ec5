import assert from "node:assert/strict";
import { pause } from "../../../protocol/clock.ts";
import { hashBytes } from "../../../protocol/content.ts";
import { CLUSTER_LIMITS, KiB, MiB } from "../../../protocol/limits.ts";
import { checkClusterStore } from "../../../server/store/cluster/check.ts";
import { collectGarbage, pruneHistory } from "../../../server/store/cluster/collector.ts";
import { decode, encode, randomBytes, randomInts } from "../../support/data.ts";
import { fails, until } from "../../support/expect.ts";
import { run } from "../../support/process.ts";
import { test } from "../../support/test.ts";
import { AUTHOR, Cluster, get, put, stage, text } from "./cluster.ts";
import { refusal, S3Front } from "./s3_front.ts";

const { objectBytes } = CLUSTER_LIMITS;
const KEEP_NOTHING = { historyAge: 0, historySize: 0 };
const body = (content: string) => ({ bytes: encode(content), hash: hashBytes(content) });

test("a big file is a few requests each way, and only its new objects are sent again", async () => {
  await using cluster = await Cluster.create();
  await using front = await S3Front.start(cluster.options.s3Endpoint);
  const store = await cluster.open({ s3Endpoint: front.url });
  const bytes = randomBytes(2 * objectBytes + 5);
  assert.deepEqual(await front.during(() => put(store, "a", bytes)), ["PUT", "PUT", "PUT"]);
  assert.deepEqual(await front.during(() => put(store, "copy", bytes)), []);
  bytes[objectBytes + 1]++;
  assert.deepEqual(await front.during(() => put(store, "a", bytes)), ["PUT"]);

  using content = (await store.open("a")).content!;
  const step = 100 * KiB;
  const read = async (offset: number) => {
    assert.equal(hashBytes(await content.read(offset, step)), hashBytes(bytes.subarray(offset, offset + step)));
  };
  front.methods = [];
  await Promise.all([read(0), read(step)]);
  assert.deepEqual(front.methods, ["GET"]);
  for (let offset = 0; offset < 2 * MiB; offset += step) await read(offset);
  await until("it has read ahead", () => front.methods.length === 3);
  for (let offset = 0; offset < bytes.length + step; offset += step) await read(offset);
  assert.deepEqual(front.methods, ["GET", "GET", "GET"]);
});

test("the objects kept for reading stay within their bound", async () => {
  await using cluster = await Cluster.create();
  const store = await cluster.open({ limits: { objectCacheBytes: 3 * KiB } });
  for (let seed = 0; seed < 8; seed++) await put(store, `${seed}`, randomBytes(KiB, seed));
  const read = async (seed: number) => assert.deepEqual(await get(store, `${seed}`), randomBytes(KiB, seed));
  await Promise.all(Array.from({ length: 24 }, (_, index) => read(index % 8)));
  assert.equal([...Deno.readDirSync(`${store.stagingDir}/../objects`)].length, 3);
});

test("collection deletes what no version needs, after the grace period, and leaves no trace", async () => {
  await using cluster = await Cluster.create();
  const store = await cluster.open();
  const [patient, eager] = [await cluster.connect(), await cluster.connect({ graceMs: 0 })];
  await store.mkdir("d", AUTHOR);
  for (const [path, content] of [["d/a", "shared"], ["d/a", "dropped"], ["kept", "shared"]]) {
    await put(store, path, content);
  }
  await fails(put(store, "missing/a", "never published"), "ENOENT");
  await store.unlink("d/a", AUTHOR);
  await store.rmdir("d", AUTHOR);
  await collectGarbage(eager);
  assert.equal((await cluster.objects()).length, 2);
  await pruneHistory(eager, KEEP_NOTHING);
  await collectGarbage(patient);
  assert.equal((await cluster.objects()).length, 2);

  await cluster.sql`update larder.receipts set expires = now()`;
  await collectGarbage(eager);
  assert.equal((await cluster.objects()).length, 1);
  const counts = await Promise.all(
    ["nodes", "versions", "objects", "garbage", "receipts"].map((t) => cluster.count(t)),
  );
  assert.deepEqual(counts, [2, 1, 1, 0, 0]);
  assert.equal(await text(store, "kept"), "shared");
});

test("open content outlasts its version and the grace period, until it is closed", async () => {
  await using cluster = await Cluster.create();
  const store = await cluster.open({ limits: { collectMs: 20, graceMs: Number.MAX_SAFE_INTEGER / 1e4 } });
  const collector = await cluster.connect();
  const { version } = await put(store, "a", "pinned");
  const content = await store.openVersion(version);
  await store.unlink("a", AUTHOR);
  await pruneHistory(collector, KEEP_NOTHING);
  await fails(store.openVersion(version), "ESTALE");
  const age = () => cluster.sql`update larder.objects set used = now() - interval '2 hours'`;
  await age();
  await until("it is renewed", async () => {
    return (await cluster.sql`select from larder.objects where used > now() - interval '1 hour'`).length;
  });
  await collectGarbage(collector);
  assert.equal(decode(await content.read(0, 100)), "pinned");
  content[Symbol.dispose]();
  await until("it is collected", async () => {
    await age();
    await collectGarbage(collector);
    return (await cluster.objects()).length === 0;
  });
});

test("an upload whose objects are collected under it sends them again", async () => {
  await using cluster = await Cluster.create();
  const store = await cluster.open();
  await store.mkdir("d", AUTHOR);
  const held = await cluster.holdNextCommit();
  const blocker = store.setattr("d", { ...AUTHOR, follow: false, mtime: 1 });
  await held.reached();
  const committing = store.commit("d/a", stage(store, "stalled"));
  await cluster.waiters(2);
  await collectGarbage(await cluster.connect({ graceMs: 0 }));
  assert.deepEqual(await cluster.objects(), []);
  await held.release();
  await Promise.all([blocker, committing]);
  assert.equal(await text(store, "d/a"), "stalled");
});

test("a deletion that reaches the bucket late doesn't hit the same bytes stored anew", async () => {
  await using cluster = await Cluster.create();
  await using front = await S3Front.start(cluster.options.s3Endpoint);
  const store = await cluster.open();
  const collector = await cluster.connect({ graceMs: 0, patienceMs: 0 }, { s3Endpoint: front.url });
  await fails(put(store, "missing/a", "twice"), "ENOENT");
  front.faults = [refusal(503, "SlowDown")];
  await fails(collectGarbage(collector), "EHOSTUNREACH");
  await put(store, "a", "twice");
  assert.deepEqual(await front.during(() => collectGarbage(collector)), ["DELETE"]);
  assert.equal(await text(store, "a"), "twice");
});

test("an object that the bucket refuses to delete keeps no other from going, and an outage ends the round", async () => {
  await using cluster = await Cluster.create();
  await using front = await S3Front.start(cluster.options.s3Endpoint);
  const store = await cluster.open();
  const collector = await cluster.connect({ graceMs: 0, patienceMs: 0 }, { s3Endpoint: front.url });
  for (let index = 0; index < 20; index++) await fails(put(store, "missing/a", `${index}`), "ENOENT");
  front.outage = refusal(503, "SlowDown");
  assert.ok((await front.during(() => fails(collectGarbage(collector), "EHOSTUNREACH"))).length < 20);
  front.outage = undefined;
  front.faults = [refusal(403, "AccessDenied")];
  await fails(collectGarbage(collector), "EIO");
  assert.deepEqual([(await cluster.objects()).length, await cluster.count("garbage")], [1, 1]);
  await collectGarbage(collector);
  assert.deepEqual(await cluster.objects(), []);
});

test("writers, renames and two collectors at once leave every file whole", async () => {
  await using cluster = await Cluster.create();
  const stores = [await cluster.open(KEEP_NOTHING), await cluster.open(KEEP_NOTHING)];
  let isWriting = true;
  const collecting = [1, 2].map(async () => {
    const backend = await cluster.connect({ graceMs: 0 });
    // With no grace at all, an upload succeeds only between two rounds.
    for (; isWriting; await pause(100)) await pruneHistory(backend, KEEP_NOTHING).then(() => collectGarbage(backend));
  });
  const writing = [0, 1, 2, 3].map(async (writer) => {
    const [random, store] = [randomInts(writer), stores[writer % 2]];
    for (let round = 0; round < 15; round++) {
      const content = `one of a few ${random(6)}`;
      await store.mkdir(`${writer}`, AUTHOR);
      await put(store, `${writer}/new`, content);
      await store.rename(`${writer}/new`, `file-${writer}`, AUTHOR);
      await store.rmdir(`${writer}`, AUTHOR);
      assert.equal(await text(store, `file-${writer}`), content);
    }
  });
  await Promise.all([Promise.all(writing).finally(() => isWriting = false), ...collecting]);
  const { problems } = await checkClusterStore(cluster.options, { repair: false });
  assert.deepEqual(problems.filter(({ path }) => path.startsWith("file-")), []);
});

test("lost and damaged objects give errors, are found by check, and are mended by writing them again", async () => {
  await using cluster = await Cluster.create();
  const store = await cluster.open();
  const { bucket } = await cluster.connect();
  for (const name of ["lost", "damaged", "sound"]) await put(store, name, name);
  const keys = await cluster.objects();
  const keyFor = (content: string) => keys.find((key) => key.includes(hashBytes(content)))!;
  await bucket.delete(keyFor("lost"));
  await bucket.put(keyFor("damaged"), body("DAMAGED"));
  for (const name of ["lost", "damaged"]) assert.match((await fails(get(store, name), "EIO")).message, RegExp(name));

  const { flags, env } = cluster.command;
  const { code, stdout } = await run(["check", ...flags, "--repair"], { env });
  assert.equal(code, 1);
  assert.match(stdout, /^damaged: version \d+: .*damaged.*\nlost: .*lost.*\n.*3 checked, 2 problems, 0 repaired\n$/);
  for (const name of ["lost", "damaged"]) await put(store, name, name);
  assert.deepEqual(await checkClusterStore(cluster.options, { repair: false }), { checked: 5, problems: [] });
});

test("check finds strays on every page of the bucket, and deletes them only when asked", async () => {
  await using cluster = await Cluster.create();
  await fails(checkClusterStore(cluster.options, { repair: true }), "ENOENT");
  await put(await cluster.open(), "a", "kept");
  const { bucket } = await cluster.connect();
  const strays = ["0", "f"].map((digit) => `objects/${digit.repeat(64)}-0`);
  const keys = [...strays, ...Array.from({ length: 1_000 }, (_, index) => `objects/8-not-ours-${index}`)];
  while (keys.length > 0) await Promise.all(keys.splice(0, 16).map((key) => bucket.put(key, body(""))));
  for (const repair of [false, true]) {
    const { problems } = await checkClusterStore(cluster.options, { repair });
    assert.deepEqual(problems.map(({ path, repaired }) => [path, repaired]), strays.map((key) => [key, repair]));
  }
  assert.equal((await cluster.objects()).length, 1_001);
});
