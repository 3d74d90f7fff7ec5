import assert from "node:assert/strict";
import { join } from "node:path";
import { KiB, LIMITS, MiB } from "../../protocol/limits.ts";
import { decode, randomBytes } from "../support/data.ts";
import { below, fails, sameBytes, until } from "../support/expect.ts";
import { Rig } from "../support/rig.ts";
import { test } from "../support/test.ts";
import { cached, inEveryMode, linked, namesIn } from "./setting.ts";

/** With FULL_SIZE=1 in the environment, the scenarios run at sizes that take minutes. */
const sized = (quick: number, full: number) => Deno.env.has("FULL_SIZE") ? full : quick;

inEveryMode("scenario: stale read: an open right after another proxy's close has its text", async ({ ann, bob }) => {
  for (let turn = 0; turn < sized(40, 1_000); turn++) {
    const text = String(turn).padStart(4);
    await ann.put("f", text);
    assert.equal(await bob.text("f"), text);
  }
});

test("scenario: missed edit: a rewrite in the root that keeps size and mtime is a new version", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy();
  const client = await proxy.client();
  const rewrite = (content: Uint8Array) => {
    Deno.writeFileSync(rig.inRoot("f"), content);
    Deno.utimeSync(rig.inRoot("f"), 1e9, 1e9);
  };
  for (const size of [10, 1.25 * MiB]) {
    const versions = new Set<number>();
    for (let turn = 0; turn < 5; turn++) {
      rewrite(randomBytes(size, turn));
      sameBytes(await client.get("f"), randomBytes(size, turn));
      versions.add((await client.call("stat", { path: "f" })).version);
    }
    assert.equal(versions.size, 5);
  }
  rewrite(randomBytes(1.25 * MiB, 4));
  below((await proxy.relay.count(() => client.get("f"))).down, 8 * KiB, "the download of the same content");
});

inEveryMode("scenario: ghost file: a deleted file is gone, unlisted and freed", async ({ proxy, ann, bob }) => {
  await bob.call("mkdir", { path: "d" });
  for (const path of ["opened", "listed", "d/below"]) {
    await bob.put(path, randomBytes(200 * KiB, path));
    await ann.get(path);
    await bob.call("unlink", { path });
  }
  await bob.call("rmdir", { path: "d" });
  await fails(ann.open("opened"), "ENOENT");
  assert.deepEqual(await namesIn(ann), []);
  assert.deepEqual([await cached(ann), proxy.diskUsage()], [[], 0]);
});

test("scenario: cache overrun: 8 clients move many times the cache's size through it", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy({ cacheSize: 10 * MiB });
  const samples: number[] = [];
  const sample = () => {
    try {
      samples.push(proxy.diskUsage());
    } catch (error) {
      if (!(error instanceof Deno.errors.NotFound)) throw error;
    }
  };
  using stack = new DisposableStack();
  stack.adopt(setInterval(sample, 1), clearInterval);
  proxy.relay.onDelivery = sample;
  await Promise.all(Array.from({ length: 8 }, async (_, number) => {
    const client = await proxy.client();
    const paths = Array.from({ length: sized(2, 7) }, (_, index) => `${number}-${index}`);
    for (const path of paths) await client.put(path, randomBytes(MiB, path));
    for (const path of paths) sameBytes(await client.get(path), randomBytes(MiB, path));
  }));
  const peak = samples.reduce((a, b) => Math.max(a, b));
  assert.ok(peak > 9 * MiB && peak <= 10 * MiB, `the peak was ${peak}`);
});

test("scenario: index overrun: a walk through tiny files stays within the limit on entries", async () => {
  await using rig = await Rig.start();
  const count = sized(4_200, 20_000);
  for (let index = 0; index < count; index++) Deno.writeTextFileSync(rig.inRoot(`${index}`), index % 2 ? "x" : "");
  const proxy = await rig.proxy({ cacheSize: MiB });
  const client = await proxy.client();
  await Promise.all(Array.from({ length: 20 }, async (_, lane) => {
    for (let index = lane; index < count; index += 20) await client.get(`${index}`);
  }));
  const listed = new Set<string>();
  let cursor: string | undefined;
  do {
    const page = await client.call("cache.list", { cursor });
    for (const { path } of page.entries) listed.add(path);
    cursor = page.cursor;
  } while (cursor);
  await proxy.stop();
  assert.equal(listed.size, LIMITS.minCacheEntries);
  assert.equal([...Deno.readDirSync(join(proxy.cacheDir, "data"))].length, LIMITS.minCacheEntries);
  below(Deno.statSync(join(proxy.cacheDir, "index.sqlite")).size, LIMITS.minCacheEntries * 512, "the index's size");
});

inEveryMode("scenario: frozen caller: one time-out, then instant errors, then recovery", async ({ proxy, ann }) => {
  await ann.put("f", "text");
  proxy.relay.silence();
  assert.match((await fails(ann.open("unknown"), "EHOSTUNREACH")).message, /no answer/);
  const requests = await ann.requestsDuring(async () => {
    for (let turn = 0; turn < 200; turn++) await fails(ann.open("f"), "EHOSTUNREACH");
  });
  // At a time-out each, the loop would outlast the test's patience; and none of them waited on the link.
  assert.equal(requests, 0);
  proxy.relay.restore();
  await linked(ann, true);
  assert.equal(await ann.text("f"), "text");
}, { timeout: 1_000 });

inEveryMode("scenario: no offline start: it starts, says so, and connects later", async ({ rig, proxy, ann }) => {
  await ann.put("f", "text");
  await proxy.stop();
  await rig.stopServer();
  const logged: string[] = [];
  ann = await proxy.restart({ ttr: 0, log: (_, message) => void logged.push(message) });
  await fails(ann.open("f"), "EHOSTUNREACH");
  await until("it says so", () => logged.some((message) => /cannot reach the server/.test(message)));
  assert.deepEqual(await cached(ann), ["f"]);
  await rig.startServer();
  await linked(ann, true);
  assert.equal(await ann.text("f"), "text");
});

inEveryMode("scenario: reverted save: saves by rename leave a reader its bytes", async ({ ann, bob }) => {
  await ann.put("f", "original");
  const held = [await ann.open("f"), await bob.open("f")];
  for (let turn = 0; turn < sized(20, 100); turn++) {
    await ann.put("f.tmp", `save ${turn}`);
    await ann.call("rename", { from: "f.tmp", to: "f" });
    for (const client of [ann, bob]) assert.equal(await client.text("f"), `save ${turn}`);
  }
  assert.deepEqual([await ann.readAll(held[0]), await bob.readAll(held[1])].map(decode), ["original", "original"]);
  assert.deepEqual(await namesIn(bob), ["f"]);
});

inEveryMode("scenario: moving mtime: it is the same after close, eviction and restarts", async (setting) => {
  const { rig, proxy, ann, bob } = setting;
  await ann.put("f", randomBytes(600));
  const first = await ann.call("stat", { path: "f" });
  assert.equal((await ann.call("cache.list", {})).entries[0].mtime, first.mtime);
  await ann.put("evicts", randomBytes(600));
  assert.deepEqual(await cached(ann), ["evicts"]);
  assert.deepEqual(await ann.call("stat", { path: "f" }), first);
  await rig.restartServer();
  for (const client of [bob, await proxy.restart()]) {
    await client.get("f");
    assert.deepEqual(await client.call("stat", { path: "f" }), first);
    assert.deepEqual((await client.call("list", { path: "" })).entries[1], { name: "f", ...first });
  }
}, { cacheSize: 1_000 });

test("scenario: large directory: pages hold each name once while files are added, and an open is one call", async () => {
  await using rig = await Rig.start();
  const names = Array.from({ length: sized(3_500, 100_000) }, (_, index) => `file ${index}`);
  Deno.mkdirSync(rig.inRoot("d"));
  for (const name of names) Deno.writeTextFileSync(rig.inRoot(`d/${name}`), "");
  const [proxy, other] = [await rig.proxy(), await rig.client()];
  const client = await proxy.client();
  const listed: string[] = [];
  let cursor: string | undefined;
  do {
    const page = await client.call("list", { path: "d", cursor });
    below(page.entries.length, LIMITS.pageEntries + 1);
    listed.push(...page.entries.map(({ name }) => name));
    for (const side of ["before", "past"]) await other.put(`d/${side} ${listed.length}`, "");
    cursor = page.cursor;
  } while (cursor);
  assert.equal(new Set(listed).size, listed.length);
  assert.deepEqual(listed.filter((name) => name.startsWith("file")), names.sort());
  const { down } = await proxy.relay.count(async () => {
    assert.equal(await client.requestsDuring(() => client.get("d/file 1234")), 1);
  });
  below(down, KiB, "what the open brought");
});
