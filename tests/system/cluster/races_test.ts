import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { errnoOf } from "../../../protocol/errors.ts";
import { fails } from "../../support/expect.ts";
import { test } from "../../support/test.ts";
import { AUTHOR, Cluster, put, stage, text, versionsOf } from "./cluster.ts";

const outcome = (work: Promise<unknown>) => work.then(() => "ok", (error) => errnoOf(error) ?? String(error));

/** Starts `second` while `first` is in the middle of its COMMIT, and returns how `second` ends. */
async function overlap(cluster: Cluster, first: () => Promise<unknown>, second: () => Promise<unknown>) {
  const held = await cluster.holdNextCommit();
  const earlier = first();
  await held.reached();
  const later = outcome(second());
  await cluster.waiters(2);
  await held.release();
  await earlier;
  return await later;
}

async function twoServers(directories: string[]) {
  const cluster = await Cluster.create();
  const [one, two] = [await cluster.open(), await cluster.open()];
  for (const path of directories) await one.mkdir(path, AUTHOR);
  return Object.assign(cluster, { one, two });
}

test("two renames can't put each of two directories inside the other", async () => {
  await using cluster = await twoServers(["a", "a/in", "b", "b/in"]);
  const { one, two } = cluster;
  const second = await overlap(
    cluster,
    () => one.rename("a", "b/in/a", AUTHOR),
    () => two.rename("b", "a/in/b", AUTHOR),
  );
  assert.equal(second, "ENOENT");
  assert.equal((await two.lookup("b/in/a/in", { follow: false })).attributes?.kind, "directory");
});

test("an rmdir sees a file that is being created, also through a link or very deep", async () => {
  const deep = Array.from({ length: 20 }, (_, depth) => "d/".repeat(depth) + "d");
  for (const [directories, path] of [[["d"], "d/file"], [["d"], "link/file"], [deep, `${deep.at(-1)}/file`]] as const) {
    await using cluster = await twoServers([...directories]);
    const { one, two } = cluster;
    await one.symlink("link", { ...AUTHOR, target: "d" });
    const second = await overlap(cluster, () => one.create(path, AUTHOR), () => two.rmdir(directories.at(-1)!, AUTHOR));
    assert.equal(second, "ENOTEMPTY");
  }
});

test("a file can't be created in a directory that is being removed", async () => {
  await using cluster = await twoServers(["d"]);
  const { one, two } = cluster;
  assert.equal(await overlap(cluster, () => one.rmdir("d", AUTHOR), () => two.create("d/file", AUTHOR)), "ENOENT");
});

test("a change that is held up delays no change to another path", async () => {
  await using cluster = await twoServers(["d", "e"]);
  const { one, two } = cluster;
  await Promise.all([put(one, "d/a", "1"), put(one, "d/b", "1")]);
  const held = await cluster.holdNextCommit();
  const slow = put(one, "d/a", "2");
  await held.reached();
  await put(two, "d/b", "3");
  await two.rename("e", "f", AUTHOR);
  assert.equal(await text(two, "d/a"), "1");
  await held.release();
  await slow;
});

test("commits to one file from several servers form one rising history", async () => {
  await using cluster = await twoServers([]);
  const stores = [cluster.one, cluster.two];
  const results = await Promise.all(Array.from({ length: 40 }, (_, index) => put(stores[index % 2], "a", `${index}`)));
  results.sort((a, b) => a.version - b.version);
  assert.deepEqual(results.map(({ overwrote }) => overwrote), [
    undefined,
    ...results.slice(0, -1).map((r) => r.version),
  ]);
  assert.deepEqual(await versionsOf(cluster.one, "a"), results.map(({ version }) => version).reverse());
});

test("one upload sent to two servers at once is applied once", async () => {
  await using cluster = await twoServers([]);
  const { one, two } = cluster;
  const commit = stage(one, "once");
  const repeat = () => two.commit("b", { ...stage(two, "once"), upload: commit.upload });
  assert.equal(await overlap(cluster, () => one.commit("a", commit), repeat), "ok");
  assert.equal(await cluster.count("versions"), 1);
});

test("renaming a directory writes none of the rows below it, and their histories follow", async () => {
  await using cluster = await twoServers(["d", "d/e"]);
  const { one } = cluster;
  const versions = [await put(one, "d/e/a", "1"), await put(one, "d/e/a", "2"), await put(one, "d/gone", "3")];
  await one.unlink("d/gone", AUTHOR);
  const rows = async () => [...await cluster.sql`select xmin from larder.nodes where parent > 0 order by id`];
  const before = await rows();
  await one.rename("d", "moved", AUTHOR);
  assert.deepEqual(await rows(), before);
  assert.deepEqual(await versionsOf(one, "moved/e/a"), [versions[1].version, versions[0].version]);
  assert.deepEqual(await versionsOf(one, "moved/gone"), [versions[2].version]);
});

test("names are kept as spelled and listed by their bytes, whatever the database's collation", async () => {
  await using cluster = await Cluster.create("locale_provider icu icu_locale 'en' template template0");
  const store = await cluster.open();
  const names = ["a", "B", "é", "e\u0301", "NULL", '{"x",y}', "a\\b", "'; --", " ", "\n", "\ufeffa", "\uffff", "😀"];
  for (const name of names) await store.commit(name, { ...stage(store, name), by: "nul\0 half\ud800" });
  const { entries } = await store.list("", { limit: 100 });
  assert.deepEqual(entries.map(({ name }) => name), names.toSorted((a, b) => Buffer.from(a).compare(Buffer.from(b))));
  for (const name of names) assert.equal((await store.lookup(name, { follow: true })).attributes?.kind, "file");
  await fails(store.list("", { after: "\0", limit: 1 }), "EINVAL");
  await fails(store.history("a", { cursor: "1; drop", limit: 1 }), "EINVAL");
});
