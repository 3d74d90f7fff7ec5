import assert from "node:assert/strict";
import { until } from "../../support/expect.ts";
import { run } from "../../support/process.ts";
import { Rig } from "../../support/rig.ts";
import { describeEntries, makeSampleTree } from "../../support/sample_tree.ts";
import { scratch } from "../../support/scratch.ts";
import { test } from "../../support/test.ts";
import { AUTHOR, Cluster } from "./cluster.ts";

test("a tree goes into a running cluster and comes out the same, and push proxies see it at once", async () => {
  await using cluster = await Cluster.create();
  await using rig = await Rig.start(cluster.options);
  using here = scratch();
  makeSampleTree(here.join("source"));
  const larder = (...args: string[]) =>
    run([...args, ...cluster.command.flags], { ...cluster.command, cwd: here.path });
  const client = await rig.client({ mode: "push" });
  await client.put("empty", "not yet");
  await until("the proxy trusts its copy", async () => await client.requestsDuring(() => client.text("empty")) === 0);

  const imported = await larder("import", "source");
  assert.deepEqual([imported.code, imported.stdout], [0, "5 files (9 MiB), 3 directories, 2 links\n"]);
  assert.equal(await client.text("empty"), "");
  assert.equal((await larder("export", "out")).code, 0);
  assert.deepEqual(describeEntries(here.join("out")), describeEntries(here.join("source")));
});

test("an export goes through every page of a directory, and leaves no trace of a file that it can't read", async () => {
  await using cluster = await Cluster.create();
  using here = scratch();
  const store = await cluster.open();
  makeSampleTree(here.join("source"));
  const larder = (...args: string[]) =>
    run([...args, ...cluster.command.flags], { ...cluster.command, cwd: here.path });
  await larder("import", "source");
  await store.mkdir("many", AUTHOR);
  for (let index = 0; index <= 1_000; index++) await store.symlink(`many/${index}`, { ...AUTHOR, target: "a" });
  const { bucket } = await cluster.connect();
  const [{ name }] = await cluster.sql`select object as name from larder.pieces where position = 2`;
  await bucket.delete(`objects/${name}`);

  const { code, stdout, stderr } = await larder("export", "out");
  assert.equal(code, 1);
  assert.match(stdout, /^4 files .*, 1003 links, 1 left out\n$/);
  assert.match(stderr, /left out big.bin: the S3 service has lost the object/);
  const names = Object.keys(describeEntries(here.join("out"))).sort();
  assert.deepEqual(names, ["docs", "empty", "hollow", "inside", "many", "outside"]);
});

test("an export from a database with no store fails, and makes none", async () => {
  await using cluster = await Cluster.create();
  using here = scratch();
  const { code, stderr } = await run(["export", "out", ...cluster.command.flags], {
    ...cluster.command,
    cwd: here.path,
  });
  assert.deepEqual([code, stderr], [1, "larder: the database holds no Larder store\n"]);
  assert.equal((await cluster.sql`select from pg_namespace where nspname = 'larder'`).length, 0);
});
