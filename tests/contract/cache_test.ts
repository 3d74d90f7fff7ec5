import assert from "node:assert/strict";
import { join } from "node:path";
import { KiB, MiB } from "../../protocol/limits.ts";
import { checkCache } from "../../proxy/cache/check.ts";
import { startProxy } from "../../proxy/start.ts";
import { startServer } from "../../server/start.ts";
import { randomBytes } from "../support/data.ts";
import { below, fails, sameBytes } from "../support/expect.ts";
import { Rig, type RigProxy } from "../support/rig.ts";
import { test } from "../support/test.ts";
import { cached, draft, inEveryMode, outage, unsent } from "./setting.ts";

/** The files under a cache's `data/`. */
function blobsOf({ cacheDir }: RigProxy) {
  return [...Deno.readDirSync(join(cacheDir, "data"))].map(({ name }) => join(cacheDir, "data", name));
}

function flipFirstByte(path: string) {
  const bytes = Deno.readFileSync(path);
  bytes[0] ^= 1;
  Deno.writeFileSync(path, bytes);
}

function copyTree(from: string, to: string) {
  Deno.mkdirSync(to, { recursive: true });
  for (const { name, isDirectory } of Deno.readDirSync(from)) {
    (isDirectory ? copyTree : Deno.copyFileSync)(join(from, name), join(to, name));
  }
}

inEveryMode("cache: it is warm after a restart, and not fooled by changes meanwhile", async ({ proxy, ann, bob }) => {
  await bob.put("read", randomBytes(MiB, 1));
  await ann.get("read");
  await ann.put("written", randomBytes(100 * KiB, 2));
  for (const path of ["changed", "deleted"]) await ann.put(path, "old");
  await proxy.stop();
  await bob.put("changed", "new");
  await bob.call("unlink", { path: "deleted" });
  const { down } = await proxy.relay.count(async () => {
    ann = await proxy.restart();
    sameBytes(await ann.get("read"), randomBytes(MiB, 1));
    sameBytes(await ann.get("written"), randomBytes(100 * KiB, 2));
  });
  below(down, 8 * KiB, "what came over the link");
  assert.equal(await ann.text("changed"), "new");
  await fails(ann.open("deleted"), "ENOENT");
});

test("cache: readers share a copy, and a writer gets its own at its first write", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy();
  const client = await proxy.client();
  await client.put("f", "12345");
  await (await proxy.client()).open("f");
  const fd = await client.open("f", "write");
  const entries = async () => (await client.call("cache.list", {})).entries.map((each) => [each.opens, each.private]);
  assert.deepEqual([await entries(), proxy.diskUsage()], [[[2, false]], 5]);
  await client.write(fd, "x");
  assert.deepEqual([await entries(), proxy.diskUsage()], [[[1, false], [1, true]], 10]);
});

test("cache: a restart with a smaller size keeps the files closed last, and every unsent one", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy();
  let client = await proxy.client();
  for (const path of "abcd") await client.put(path, randomBytes(10 * KiB, path));
  await client.get("a");
  await fails(client.call("close", { fd: await draft(client, "e", randomBytes(10 * KiB)), ifVersion: 1 }), "ESTALE");
  client = await proxy.restart({ cacheSize: 30 * KiB });
  assert.deepEqual([await cached(client), proxy.diskUsage()], [["a", "d"], 30 * KiB]);
  client = await proxy.restart({ cacheSize: KiB });
  await client.call("unsent.retry", { id: (await unsent(client))[0].id });
  below(proxy.diskUsage(), KiB + 1, "the cache's size once the unsent file has gone");
  sameBytes(await client.get("e"), randomBytes(10 * KiB));
});

test("cache: files that it did not make are left alone, and count against its size", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy({ cacheSize: 1_000 });
  const foreign = ["notes.txt", "data/notes.txt", "data/1.larder"].map((name) => join(proxy.cacheDir, name));
  for (const path of foreign) Deno.writeFileSync(path, randomBytes(300));
  const client = await proxy.restart();
  for (const path of "abc") await client.put(path, randomBytes(400, path));
  await fails(client.put("d", randomBytes(401)), "ENOSPC");
  await proxy.stop();
  await checkCache(proxy.cacheDir, { repair: true });
  for (const path of foreign) sameBytes(Deno.readFileSync(path), randomBytes(300));
});

test("cache: a cache or a root that is in use is refused, and stays as it is", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy();
  const client = await proxy.client();
  const fd = await draft(client, "f", "unclosed");
  await fails(startProxy({ server: rig.server.url, cacheDir: proxy.cacheDir }), "EBUSY");
  await fails(checkCache(proxy.cacheDir, { repair: true }), "EBUSY");
  await fails(startServer({ root: rig.root }), "EBUSY");
  await client.call("close", { fd });
  assert.equal(await client.text("f"), "unclosed");
});

inEveryMode("cache: a copy that was deleted, cut short or damaged is fetched again", async ({ proxy, ann }) => {
  for (const content of [randomBytes(100), randomBytes(400 * KiB)]) {
    await ann.put("f", content);
    for (const harm of [Deno.removeSync, Deno.truncateSync, flipFirstByte]) {
      harm(blobsOf(proxy)[0]);
      // Bytes are read through only after a restart, when a power cut may have torn them.
      if (harm === flipFirstByte) ann = await proxy.restart();
      sameBytes(await ann.get("f"), content);
      assert.equal((await ann.call("cache.list", {})).used, content.length);
    }
    await ann.call("unlink", { path: "f" });
  }
});

test("cache: harm to the copy of an open file never reaches the server", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy();
  const client = await proxy.client();
  const content = randomBytes(400 * KiB);
  await client.put("f", content);
  const cut = await client.open("f", "write");
  Deno.truncateSync(blobsOf(proxy)[0], 10);
  await fails(client.write(cut, "x"), "EIO");
  await client.call("abort", { fd: cut });

  await client.get("f");
  const deleted = await client.open("f", "write");
  Deno.removeSync(blobsOf(proxy)[0]);
  await client.write(deleted, new Uint8Array(1));
  await client.call("close", { fd: deleted });
  sameBytes(Deno.readFileSync(rig.inRoot("f")), content.with(0, 0));
});

test("cache: harm to a private copy fails its close, and nothing else", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy();
  const client = await proxy.client();
  const fd = await draft(client, "f", "cut short");
  Deno.truncateSync(blobsOf(proxy)[0], 3);
  {
    await using _away = await outage(proxy, client);
    await fails(client.call("close", { fd }), "EHOSTUNREACH");
  }
  const [{ id }] = await unsent(client);
  await fails(client.call("unsent.retry", { id }), "EIO");
  await fails(client.open("f"), "ENOENT");
});

inEveryMode("cache: a name that has become a link to the same content still opens", async ({ ann, bob }) => {
  for (const path of ["current", "next"]) await bob.call("mkdir", { path });
  await bob.put("current/f", "same");
  const { version } = await bob.put("next/f", "same");
  await ann.get("current/f");
  await bob.call("rename", { from: "current", to: "old" });
  await bob.call("symlink", { path: "current", target: "next" });
  assert.equal(await ann.text("current/f", { version }), "same");
  assert.equal(await ann.text("current/f"), "same");
  assert.deepEqual(await cached(ann), ["next/f"]);
});

inEveryMode("cache: a warm open through a link brings no content", async ({ proxy, ann, bob }) => {
  const content = randomBytes(100 * KiB);
  await bob.put("f", content);
  await bob.call("symlink", { path: "link", target: "f" });
  await ann.get("link");
  below((await proxy.relay.count(async () => sameBytes(await ann.get("link"), content))).down, 8 * KiB);
});

test("cache: a check finds damaged copies and unsent files, and a repair drops only the copies", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy();
  let client = await proxy.client();
  await client.put("damaged", "text");
  await fails(client.call("close", { fd: await draft(client, "unsent", "text"), ifVersion: 1 }), "ESTALE");
  blobsOf(proxy).forEach(flipFirstByte);
  await client.put("sound", "text");
  await proxy.stop();
  const check = async (repair: boolean) =>
    (await checkCache(proxy.cacheDir, { repair })).problems.map(({ path, repaired }) => [path, repaired]);
  assert.deepEqual(await check(false), [["damaged", false], ["unsent", false]]);
  assert.deepEqual(await check(true), [["damaged", true], ["unsent", false]]);
  client = await proxy.restart();
  assert.deepEqual(await cached(client), ["sound"]);
  await fails(client.call("unsent.retry", { id: (await unsent(client))[0].id }), "EIO");
});

test("cache: a damaged index is refused with a way out, and a repair deletes nothing", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy();
  await (await proxy.client()).put("f", "text");
  await proxy.stop();
  flipFirstByte(join(proxy.cacheDir, "index.sqlite"));
  assert.match((await fails(proxy.start(), "EIO")).message, /check --repair/);
  const { problems: [{ problem }] } = await checkCache(proxy.cacheDir, { repair: true });
  assert.equal([...Deno.readDirSync(join(problem.split(" are in ")[1], "data"))].length, 1);
  assert.equal(await (await proxy.restart()).text("f"), "text");
});

inEveryMode("cache: a rebuilt server is not trusted, and gets no other store's unsent file", async (setting) => {
  const { rig, proxy, ann } = setting;
  await ann.put("f", "old");
  const [failed, open] = [await draft(ann, "new", "unsent"), await draft(ann, "f", "open")];
  {
    await using _ = await outage(proxy, ann);
    await fails(ann.call("close", { fd: failed }), "EHOSTUNREACH");
    await rig.stopServer();
    Deno.removeSync(rig.inRoot(".larder"), { recursive: true });
    Deno.writeTextFileSync(rig.inRoot("f"), "new");
    await rig.startServer();
  }
  const [{ id }] = await unsent(ann);
  await fails(ann.call("unsent.retry", { id }), "ESTALE");
  await fails(ann.call("close", { fd: open }), "ESTALE");
  assert.equal(await ann.text("f"), "new");
  await fails(ann.open("new"), "ENOENT");
  await ann.call("unsent.retry", { id, ifVersion: 0 });
  assert.equal(await ann.text("new"), "unsent");
});

inEveryMode("cache: a server restored from a backup never makes it trust the wrong bytes", async (setting) => {
  const { rig, proxy, ann, bob } = setting;
  const size = 2 * MiB;
  await ann.put("f", randomBytes(size, "backed up"));
  await rig.stopServer();
  copyTree(rig.root, rig.inRoot("../backup"));
  await rig.startServer();
  const lost = [await ann.put("f", randomBytes(size, "lost")), await ann.put("g", randomBytes(size, "lost too"))];
  await proxy.stop();
  await rig.stopServer();
  Deno.removeSync(rig.root, { recursive: true });
  Deno.renameSync(rig.inRoot("../backup"), rig.root);
  await rig.startServer();
  const { version } = await bob.put("g", randomBytes(size, "afterwards"));
  assert.ok(lost.every((each) => each.version !== version));
  const client = await proxy.restart();
  sameBytes(await client.get("f"), randomBytes(size, "backed up"));
  sameBytes(await client.get("g"), randomBytes(size, "afterwards"));
});

test("cache: files that are deleted many at a time all leave it", async () => {
  await using rig = await Rig.start();
  const paths = Array.from({ length: 600 }, (_, index) => `${index}`);
  for (const path of paths) Deno.writeTextFileSync(rig.inRoot(path), path);
  const proxy = await rig.proxy();
  const client = await proxy.client();
  await Promise.all(paths.map((path) => client.get(path)));
  proxy.relay.silence();
  const unlinking = Promise.all(paths.map((path) => client.call("unlink", { path })));
  await client.call("stats", {});
  proxy.relay.restore();
  await unlinking;
  assert.deepEqual(await cached(client), []);
});

test("cache: the loss of its directory is not reported as a missing file", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy();
  const client = await proxy.client();
  await client.put("f", "text");
  const [failed, fd] = [await draft(client, "g", "unsent"), await client.open("f", "write")];
  await fails(client.call("close", { fd: failed, ifVersion: 1 }), "ESTALE");
  const [{ id }] = await unsent(client);
  Deno.removeSync(join(proxy.cacheDir, "data"), { recursive: true });
  await fails(client.write(fd, "x"), "EIO");
  Deno.writeTextFileSync(rig.inRoot("uncached"), "text");
  await fails(client.open("uncached"), "EIO");
  await fails(client.open("f", "write", { truncate: true }), "EIO");
  await fails(client.call("unsent.retry", { id }), "EIO");
});

test("cache: an unsent file can be sent to a rebuilt server before the proxy has connected to it", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy();
  let client = await proxy.client();
  await fails(client.call("close", { fd: await draft(client, "f", "unsent"), ifVersion: 1 }), "ESTALE");
  await proxy.stop();
  await rig.stopServer();
  Deno.removeSync(rig.inRoot(".larder"), { recursive: true });
  await rig.startServer();
  proxy.relay.silence();
  client = await proxy.restart();
  const [{ id }] = await unsent(client);
  const retrying = client.call("unsent.retry", { id, path: "g" });
  await fails(client.call("unsent.discard", { id }), "EBUSY");
  proxy.relay.restore();
  await retrying;
  assert.equal(await client.text("g"), "unsent");
});
