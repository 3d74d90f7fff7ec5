import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { dirname } from "node:path";
import { collectGarbage, pruneHistory } from "../../../server/store/cluster/collector.ts";
import { bucketAddress } from "../../../server/store/cluster/options.ts";
import { fails, until } from "../../support/expect.ts";
import { run } from "../../support/process.ts";
import { scratch } from "../../support/scratch.ts";
import { test } from "../../support/test.ts";
import { AUTHOR, Cluster, put, text } from "./cluster.ts";
import { hangUp, S3Front } from "./s3_front.ts";

test("servers that start together on an empty database make one store", async () => {
  await using cluster = await Cluster.create();
  const stores = await Promise.all(Array.from({ length: 6 }, () => cluster.open()));
  assert.equal(new Set(stores.map(({ id }) => id)).size, 1);
  assert.equal(await cluster.count("store"), 1);
  await put(stores[0], "a", "shared");
  assert.equal(await text(stores[5], "a"), "shared");
});

test("a database from a newer release is refused and left as it is", async () => {
  await using cluster = await Cluster.create();
  await cluster.open();
  await cluster.sql`update larder.store set format = 99`;
  assert.match((await fails(cluster.open(), "ENOTSUP")).message, /format 99, from a newer Larder/);
  assert.equal((await cluster.sql`select format from larder.store`)[0].format, 99);
});

test("a running server changes and collects nothing once a newer release has migrated the database", async () => {
  await using cluster = await Cluster.create();
  const [store, backend] = [await cluster.open(), await cluster.connect({ graceMs: 0 })];
  await fails(put(store, "missing/a", "garbage"), "ENOENT");
  await cluster.sql`update larder.store set format = 99`;
  await fails(store.mkdir("d", AUTHOR), "ENOTSUP");
  await fails(pruneHistory(backend, { historyAge: 0, historySize: 0 }), "ENOTSUP");
  await fails(collectGarbage(backend), "ENOTSUP");
  assert.deepEqual([await cluster.count("nodes"), await cluster.count("objects")], [1, 1]);
});

test("a database that could mangle names or lose a close is refused", async () => {
  await using latin = await Cluster.create("encoding 'LATIN1' template template0");
  assert.match((await fails(latin.open(), "ENOTSUP")).message, /LATIN1/);
  await using cluster = await Cluster.create();
  const store = `${cluster.options.store}?synchronous_commit=off`;
  assert.match((await fails(cluster.open({ store }), "ENOTSUP")).message, /synchronous_commit/);
});

test("a server with another prefix than the store's is refused", async () => {
  await using cluster = await Cluster.create();
  await cluster.open();
  const error = await fails(cluster.open({ blobs: `${cluster.options.blobs}/elsewhere` }), "EINVAL");
  assert.match(error.message, /not in that bucket and prefix/);
});

test("of two servers that start together with different prefixes, one is refused", async () => {
  await using cluster = await Cluster.create();
  await using front = await S3Front.start(cluster.options.s3Endpoint);
  front.outage = hangUp;
  const blobs = `${cluster.options.blobs}/else=where`;
  const late = fails(cluster.open({ blobs, s3Endpoint: front.url }), "EINVAL");
  await until("it has found the store unmarked", () => front.methods.length > 0);
  await cluster.open();
  front.outage = undefined;
  assert.match((await late).message, /not in that bucket and prefix/);
});

test("wrong credentials and names give the service's reason, and never a secret", async () => {
  await using cluster = await Cluster.create();
  const { store, credentials } = cluster.options;
  const cases = [
    [{ store: Object.assign(new URL(store), { password: "hunter2" }).href }, /PostgreSQL.*authentication failed/],
    [{ store: `${store}_missing` }, /PostgreSQL.*does not exist/],
    [{ credentials: { ...credentials, secretAccessKey: "hunter2" } }, /S3.*SignatureDoesNotMatch/],
    [{ blobs: "s3://no-such-bucket" }, /S3.*NoSuchBucket/],
  ] as const;
  for (const [options, reason] of cases) {
    const { message } = await fails(cluster.open(options), "EIO");
    assert.match(message, reason);
    assert.ok(!message.includes("hunter2") && !message.includes(credentials.secretAccessKey), message);
  }
  await fails(cluster.open({ store: "mysql://larder:hunter2@127.0.0.1/files" }), "EINVAL");
  for (const wrapped of [{ sessionToken: "hunter2\nmore" }, { accessKeyId: "hunter2\nmore" }]) {
    const { message } = await fails(cluster.open({ credentials: { ...credentials, ...wrapped } }), "EINVAL");
    assert.ok(!message.includes("hunter2"), message);
  }
  // Unescaped, the user and the start of this password read as the test's own host and port.
  for (const separator of ["/", "?"]) {
    const { host } = new URL(store);
    const { message } = await fails(
      cluster.open({ store: `postgres://${host}${separator}hunter2@${host}/a` }),
      "EINVAL",
    );
    assert.ok(!message.includes("hunter2"), message);
  }
  await put(await cluster.open(), "a", "the failed starts left the store usable");
});

test("a server without credentials says which variables to set", async () => {
  await using cluster = await Cluster.create();
  const { code, stderr } = await run(["server", ...cluster.command.flags, "--port", "0"]);
  assert.equal(code, 2);
  assert.match(stderr, /AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY/);
});

test("a bucket's address is built from its name, and bad ones are refused", async () => {
  const options = {
    store: "",
    s3Endpoint: "http://127.0.0.1:9/s3/",
    credentials: { accessKeyId: "key", secretAccessKey: "secret", region: "eu-west-1" },
  };
  const { url, prefix } = bucketAddress({ ...options, blobs: "s3://files//a/b/" });
  assert.deepEqual({ url, prefix }, { url: "http://127.0.0.1:9/s3/files/", prefix: "a/b/" });
  for (const blobs of ["files", "s3://", "s3://files/../other", "s3://files/a?b", "s3://key:secret@files"]) {
    await fails(() => bucketAddress({ ...options, blobs }), "EINVAL");
  }
  for (const s3Endpoint of ["127.0.0.1:9", "ftp://127.0.0.1", "http://key:secret@127.0.0.1"]) {
    await fails(() => bucketAddress({ ...options, blobs: "s3://files", s3Endpoint }), "EINVAL");
  }
});

test("a database restored from a backup doesn't give out its later versions again", async () => {
  await using cluster = await Cluster.create();
  const { version } = await put(await cluster.open(), "a", "later");
  await cluster.sql`select setval('larder.version_numbers', ${version - 5e6})`;
  assert.ok((await put(await cluster.open(), "b", "after the restore")).version > version);
});

test("a server deletes the scratch files of a killed one, and not those of a live one", async () => {
  await using cluster = await Cluster.create();
  using temporary = scratch();
  const start = async () => {
    const before = [...Deno.readDirSync(temporary.path)].map(({ name }) => name);
    const server = await cluster.launchServer([], { TMPDIR: temporary.path });
    const { name } = [...Deno.readDirSync(temporary.path)].find(({ name }) => !before.includes(name))!;
    return { server, hasFiles: () => existsSync(temporary.join(name)) };
  };
  const [killed, live] = [await start(), await start()];
  await killed.server.stop("SIGKILL");
  const last = await start();
  assert.deepEqual([killed.hasFiles(), live.hasFiles()], [false, true]);
  for (const { server } of [live, last]) assert.equal((await server.stop()).code, 0);
  assert.deepEqual([...Deno.readDirSync(temporary.path)], []);
});

test("a server locks its scratch directory itself, which keeps systemd-tmpfiles from ageing it", async () => {
  await using cluster = await Cluster.create();
  const { stagingDir } = await cluster.open();
  using directory = await Deno.open(dirname(stagingDir));
  assert.equal(await directory.tryLock(true), false);
});
