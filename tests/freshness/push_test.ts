import assert from "node:assert/strict";
import { fails, until } from "../support/expect.ts";
import { Rig } from "../support/rig.ts";
import { test } from "../support/test.ts";
import { copyOf, holdAnswer, leased, LONG, metric, names, requests } from "./controls.ts";

/** `d/f` holds "one". The reader is in push mode. */
async function pushRig(options: { prefetch?: boolean } = {}) {
  const rig = await Rig.start({ lease: LONG });
  const writer = await rig.client();
  await writer.call("mkdir", { path: "d" });
  await writer.put("d/f", "one");
  const proxy = await rig.proxy({ mode: "push", ...options });
  const reader = await proxy.client();
  await leased(reader);
  return Object.assign(rig, { writer, reader, pushProxy: proxy });
}

test("a warm open, stat, listing and miss are answered with the link silent", async () => {
  await using rig = await pushRig();
  const { reader, writer, pushProxy } = rig;
  await writer.call("symlink", { path: "link", target: "d" });
  const look = async () => {
    assert.equal(await reader.text("d/f"), "one");
    assert.equal(await reader.text("link/f"), "one");
    assert.equal((await reader.call("stat", { path: "d/f" })).size, 3);
    assert.deepEqual(await names(reader, "d"), ["f"]);
    assert.deepEqual(await names(reader, "link"), ["f"]);
    await fails(reader.open("absent"), "ENOENT");
    await fails(reader.call("stat", { path: "no/such/directory" }), "ENOENT");
    await fails(reader.call("stat", { path: "d/f/below" }), "ENOTDIR");
  };
  await look();
  pushProxy.relay.silence();
  assert.equal(await reader.requestsDuring(look), 0);
  assert.equal(await reader.requestsDuring(() => fails(reader.open("d/never-asked-for"), "ENOENT")), 0);
  pushProxy.relay.restore();
});

test("a proxy's own changes keep its listing warm and true", async () => {
  await using rig = await pushRig();
  const { reader, writer } = rig;
  await names(reader, "d");
  await reader.put("d/a", "mine");
  await reader.call("rename", { from: "d/f", to: "d/g" });
  const count = await reader.requestsDuring(async () => {
    assert.deepEqual(await names(reader, "d"), ["a", "g"]);
    assert.equal(await reader.text("d/a"), "mine");
    await fails(reader.open("d/f"), "ENOENT");
  });
  assert.equal(count, 0);
  assert.deepEqual(await reader.call("stat", { path: "d" }), await writer.call("stat", { path: "d" }));
  await writer.put("d/a", "theirs");
  await writer.put("d/f", "back");
  assert.deepEqual([await reader.text("d/a"), await reader.text("d/f")], ["theirs", "back"]);
});

test("what was learned from a listing alone is invalidated", async () => {
  await using rig = await pushRig();
  const { reader, writer } = rig;
  const changes = [
    () => writer.put("d/f", "longer"),
    () => writer.call("setattr", { path: "d/f", permissions: 0o600 }),
    () => writer.call("setattr", { path: "d", mtime: 1_000 }),
    () => writer.put("d/g", "new"),
    () => writer.call("unlink", { path: "d/f" }),
  ];
  for (const change of changes) {
    await Promise.all([names(reader, ""), names(reader, "d")]);
    await change();
    for (const path of ["d/f", "d/g", "d"]) {
      const [seen, truth] = await Promise.allSettled([reader, writer].map((client) => client.call("stat", { path })));
      assert.deepEqual(seen, truth);
    }
    for (const path of ["", "d"]) {
      assert.deepEqual(await reader.call("list", { path }), await writer.call("list", { path }));
    }
  }
});

test("listings that came unasked with prefetch are invalidated", async () => {
  await using rig = await pushRig({ prefetch: true });
  const { reader, writer } = rig;
  await names(reader, "");
  assert.equal(await reader.requestsDuring(() => names(reader, "d")), 0);
  await writer.put("d/g", "new");
  assert.deepEqual(await names(reader, "d"), ["f", "g"]);
});

test("an answer that an invalidation has overtaken is not remembered", async () => {
  await using rig = await pushRig();
  const { reader, writer } = rig;
  const size = async (path: string) => (await reader.call("stat", { path })).size;
  const looks = {
    open: async (path: string) => (await reader.get(path)).length,
    lookup: size,
    list: async (path: string) => (await reader.call("list", { path })).entries[0].size,
  };
  for (const method of ["open", "lookup", "list"] as const) {
    await writer.call("mkdir", { path: method });
    await writer.put(`${method}/f`, "old");
    const path = method === "list" ? method : `${method}/f`;
    const answer = holdAnswer(method, path);
    const overtaken = looks[method](path);
    await answer.read;
    await writer.put(`${method}/f`, "newer");
    answer.release();
    assert.equal(await overtaken, 3);
    assert.equal(await looks[method](path), 5, method);
  }
});

test("a miss that the proxy's own write has overtaken is not remembered", async () => {
  await using rig = await pushRig();
  const { reader } = rig;
  const answer = holdAnswer("lookup", "d/g");
  const overtaken = fails(reader.call("stat", { path: "d/g" }), "ENOENT");
  await answer.read;
  await reader.put("d/g", "new");
  answer.release();
  await overtaken;
  assert.equal(await reader.text("d/g"), "new");
});

for (const who of ["writer", "reader"] as const) {
  const whose = who === "writer" ? "another's" : "a proxy's own";

  test(`${whose} rename of an ancestor outdates files, listings and misses under both names`, async () => {
    await using rig = await pushRig();
    const { reader, writer } = rig;
    await writer.call("mkdir", { path: "d/sub" });
    await writer.put("d/sub/deep", "deep");
    await reader.get("d/sub/deep");
    await names(reader, "d/sub");
    await fails(reader.open("e/sub/deep"), "ENOENT");
    await fails(names(reader, "e/sub"), "ENOENT");
    await rig[who].call("rename", { from: "d", to: "e" });
    await fails(reader.open("d/sub/deep"), "ENOENT");
    await fails(names(reader, "d/sub"), "ENOENT");
    assert.equal(await reader.text("e/sub/deep"), "deep");
    assert.deepEqual(await names(reader, "e/sub"), ["deep"]);
  });

  test(`${whose} change to a link, its target or a directory on the way outdates a path through it`, async () => {
    await using rig = await pushRig();
    const { reader, [who]: changer } = rig;
    await changer.call("mkdir", { path: "e" });
    await changer.put("e/f", "other");
    await changer.call("symlink", { path: "inner", target: "d" });
    await changer.call("symlink", { path: "outer", target: "e/../inner/f" });
    assert.equal(await reader.text("outer"), "one");
    await changer.put("d/f", "two");
    assert.equal(await reader.text("outer"), "two");
    await changer.put("inner/f", "three");
    assert.deepEqual([await reader.text("outer"), await reader.text("d/f")], ["three", "three"]);
    await changer.call("symlink", { path: "next", target: "e" });
    await changer.call("rename", { from: "next", to: "inner" });
    assert.equal(await reader.text("outer"), "other");
    await changer.call("unlink", { path: "e/f" });
    await fails(reader.open("outer"), "ENOENT");
    await changer.put("outer", "made through the links");
    assert.equal(await reader.text("outer"), "made through the links");
    await changer.call("unlink", { path: "inner" });
    await changer.call("symlink", { path: "inner", target: "d" });
    assert.equal(await reader.text("outer"), "three");
    await changer.call("rename", { from: "e", to: "gone" });
    await fails(reader.open("outer"), "ENOENT");
  });
}

test("a write through a link waits for a proxy that has yet to hear that the link was redirected", async () => {
  await using rig = await pushRig();
  const { reader, writer, pushProxy } = rig;
  await writer.call("mkdir", { path: "e" });
  await writer.call("symlink", { path: "link", target: "d" });
  await writer.call("symlink", { path: "next", target: "e" });
  await fails(reader.call("stat", { path: "link/new" }), "ENOENT");
  pushProxy.relay.silence();
  const redirecting = writer.call("rename", { from: "next", to: "link" });
  await until("the link is redirected", async () => await metric(rig, "invalidations_total") === 1);
  const making = writer.call("mkdir", { path: "link/new" });
  await until("the holder is told", async () => await metric(rig, "invalidations_total") === 2);
  pushProxy.relay.restore();
  await Promise.all([redirecting, making]);
  assert.equal((await reader.call("stat", { path: "link/new" })).kind, "directory");
});

test("a file that another proxy deletes leaves the cache unasked", async () => {
  await using rig = await pushRig();
  await rig.reader.get("d/f");
  await rig.writer.call("unlink", { path: "d/f" });
  await until("its bytes are freed", () => rig.pushProxy.diskUsage() === 0);
  await fails(rig.reader.open("d/f"), "ENOENT");
});

test("copies that only a listing vouched for are warm again after a change beside them", async () => {
  await using rig = await pushRig({ prefetch: true });
  const { reader, writer } = rig;
  await writer.put("d/g", "sibling");
  await reader.get("d/f");
  await until("the sibling is prefetched", () => copyOf(reader, "d/g"));
  await writer.put("d/h", "new");
  await until("it is checked", async () => (await copyOf(reader, "d/g"))?.state === "valid");
  assert.equal(await reader.requestsDuring(() => reader.get("d/g")), 0);
});

test("after a reconnect, copies are checked in batches and changes are found", async () => {
  const COUNT = 1_100;
  await using rig = await pushRig();
  const { reader, writer, pushProxy } = rig;
  const paths = Array.from({ length: COUNT }, (_, index) => `many/${index}`);
  await rig.stopServer();
  Deno.mkdirSync(rig.inRoot("many"));
  for (const path of paths) Deno.writeTextFileSync(rig.inRoot(path), path);
  await rig.startServer();
  await Promise.all(paths.map((path) => reader.get(path)));
  await pushProxy.stop();
  await writer.put("many/7", "changed");
  const before = await requests(rig, "validate");
  const again = await pushProxy.restart();
  await until("all that are unchanged are held", async () => await metric(rig, "holds") >= COUNT - 1);
  await until("the last batch has come", async () => {
    const { cursor } = await again.call("cache.list", {});
    return (await again.call("cache.list", { cursor })).entries.every(({ state }) => state === "valid");
  });
  assert.equal(await requests(rig, "validate") - before, 2);
  assert.equal(await again.requestsDuring(() => Promise.all(paths.map((path) => again.get(path)))), 1);
  assert.equal(await again.text("many/7"), "changed");

  pushProxy.relay.cut();
  await until("they are checked again", async () => await requests(rig, "validate") - before === 4);
});
