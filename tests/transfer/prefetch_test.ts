import assert from "node:assert/strict";
import { KiB, MiB } from "../../protocol/limits.ts";
import { randomBytes } from "../support/data.ts";
import { below, fails, sameBytes, until } from "../support/expect.ts";
import { Rig } from "../support/rig.ts";
import type { RpcClient } from "../support/rpc_client.ts";
import { test } from "../support/test.ts";

const FILE_BYTES = 4 * KiB;

/** 200 files in 20 directories, two levels down. */
async function plantTree(rig: Rig) {
  for (let index = 0; index < 200; index++) {
    const directory = `tree/a${index % 4}/b${index % 5}`;
    await Deno.mkdir(rig.inRoot(directory), { recursive: true });
    await Deno.writeFile(rig.inRoot(`${directory}/f${index}`), randomBytes(FILE_BYTES, `${directory}/f${index}`));
  }
}

/** Reads a tree one file after another, as tar does, and returns how many there were. */
async function walk(client: RpcClient, directory: string): Promise<number> {
  let files = 0;
  for (const { name } of (await client.call("list", { path: directory })).entries) {
    const path = `${directory}/${name}`;
    if ((await client.call("stat", { path })).kind === "directory") files += await walk(client, path);
    else {
      sameBytes(await client.get(path), randomBytes(FILE_BYTES, path));
      files++;
    }
  }
  return files;
}

const cached = async (client: RpcClient) => (await client.call("cache.list", {})).entries.map(({ path }) => path);

test("in push mode a walk through 200 files takes a handful of calls, and each file crosses once", async () => {
  await using rig = await Rig.start();
  await plantTree(rig);
  await rig.restartServer();
  const proxy = await rig.proxy({ mode: "push", prefetch: true, binaryFrames: true });
  const client = await proxy.client();
  below(await client.requestsDuring(async () => assert.equal(await walk(client, "tree"), 200)), 12);
  below(proxy.relay.down.bytes, 200 * FILE_BYTES * 1.15);
  assert.equal(await client.requestsDuring(() => walk(client, "tree")), 0);
});

test("in check mode it brings the content ahead, and every open still asks", async () => {
  await using rig = await Rig.start();
  await plantTree(rig);
  const client = await rig.client({ prefetch: true });
  await client.get("tree/a0/b0/f0");
  await until("the neighbours arrive", async () => (await cached(client)).length === 10);
  await Deno.writeTextFile(rig.inRoot("tree/a0/b0/f20"), "changed");
  assert.equal(await client.text("tree/a0/b0/f20"), "changed");
});

test("without it nothing is fetched unasked", async () => {
  await using rig = await Rig.start();
  await plantTree(rig);
  const client = await rig.client({ mode: "push" });
  const requests = await client.requestsDuring(async () => {
    await client.call("list", { path: "tree/a0/b0" });
    await client.get("tree/a0/b0/f0");
  });
  assert.equal(requests, 2);
  assert.deepEqual(await cached(client), ["tree/a0/b0/f0"]);
});

test("it uses only free space, and what it brings is evicted first", async () => {
  await using rig = await Rig.start();
  await plantTree(rig);
  await Deno.mkdir(rig.inRoot("large"));
  for (const name of ["used", "next"]) await Deno.writeFile(rig.inRoot(`large/${name}`), randomBytes(MiB, name));
  const proxy = await rig.proxy({ mode: "push", prefetch: true, cacheSize: MiB + 6 * FILE_BYTES });
  const client = await proxy.client();
  await client.get("large/used");
  await client.get("tree/a0/b0/f0");
  await until("the free space is full", () => proxy.diskUsage() === MiB + 6 * FILE_BYTES);
  assert.equal((await client.call("stats", {})).cache.evictions, 0);
  await client.put("new", randomBytes(5 * FILE_BYTES));
  assert.deepEqual(await cached(client), ["large/used", "tree/a0/b0/f0", "new"]);
});

test("a prefetched file is invalidated like any other, and a path-limited token can't read it", async () => {
  await using rig = await Rig.start();
  await plantTree(rig);
  await rig.restartServer();
  const tokens = [{ secret: "all" }, { secret: "part", prefix: "tree/a1" }];
  const proxy = await rig.proxy({ mode: "push", prefetch: true, tokens });
  const client = await proxy.client("all");
  await walk(client, "tree");
  await (await rig.client()).put("tree/a0/b0/f20", "changed");
  assert.equal(await client.text("tree/a0/b0/f20"), "changed");
  await fails((await proxy.client("part")).get("tree/a0/b0/f40"), "EACCES");
});

test("in push mode, creating files one after another costs two calls each", async () => {
  await using rig = await Rig.start();
  const client = await rig.client({ mode: "push", prefetch: true });
  const create = async (path: string) => {
    await fails(client.call("stat", { path, follow: false }), "ENOENT");
    const fd = await client.open(path, "create_new");
    await client.write(fd, path);
    await client.call("close", { fd });
    await client.call("stat", { path: "" });
  };
  await client.call("list", { path: "" });
  const requests = await client.requestsDuring(async () => {
    for (let index = 0; index < 20; index++) await create(`file-${index}`);
    assert.equal((await client.call("list", { path: "" })).entries.length, 20);
  });
  assert.equal(requests, 40);
});
