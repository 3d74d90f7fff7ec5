import assert from "node:assert/strict";
import { join } from "node:path";
import { MESH_LIMITS } from "../../protocol/limits.ts";
import { fails, until } from "../support/expect.ts";
import { Relay } from "../support/relay.ts";
import { RpcClient } from "../support/rpc_client.ts";
import { test } from "../support/test.ts";
import { Peers } from "./peers.ts";

/** How many links each member is from p1. */
const DISTANCES = {
  line: [1, 0, 1, 2, 3, 4, 5, 6, 7, 8],
  star: [1, 0, 2, 2, 2, 2, 2, 2, 2, 2],
  ring: [1, 0, 1, 2, 3, 4, 5, 4, 3, 2],
};

for (const shape of ["line", "star", "ring"] as const) {
  test(`in a ${shape} of ten, a flood goes as far as its ttl and is handled once by each member`, async () => {
    await using peers = await Peers.start(shape, 10, { mode: "push" });
    const asker = peers.all[1];
    for (const { root } of peers.all) Deno.writeTextFileSync(join(root, "everywhere.txt"), root);
    for (const ttl of [0, 1, 2, 4, 5, 1_000, undefined]) {
      const isReached = DISTANCES[shape].map((distance) => distance <= (ttl ?? Infinity));
      const before = await peers.counts();
      const holders = await asker.holders("every*", ttl);
      assert.deepEqual(holders, isReached.flatMap((reached, index) => reached ? [`p${index}`] : []), `ttl ${ttl}`);
      assert.deepEqual((await peers.counts()).map(({ finds }, at) => finds - before[at].finds), isReached.map(Number));
    }
  });

  test(`in a ${shape} of ten, an invalidation reaches each member once, and never goes back`, async () => {
    await using peers = await Peers.start(shape, 10, { mode: "push" });
    await peers.all[1].client.put("news.txt", "1");
    // A query takes the same links, behind the invalidation.
    await peers.all[1].holders("nothing");
    const counts = await peers.counts();
    assert.deepEqual(counts.map(({ invalidations }) => invalidations), [1, 0, 1, 1, 1, 1, 1, 1, 1, 1]);
    const sent = counts.reduce((sum, { invalidationsSent }) => sum + invalidationsSent, 0);
    // In a ring the two waves cross, and each goes on for as long as it has the shorter way.
    if (shape === "ring") assert(sent >= 11 && sent <= 15, `${sent} messages`);
    else assert.equal(sent, 9);
  });
}

test("a query that comes first by the long way still goes as far as the short way allows", async () => {
  await using peers = await Peers.start("line", 2);
  const [far, middle] = peers.all;
  await using slow = await Relay.start(middle.url, { roundTrip: 300 });
  const detour = await peers.add({ peers: [middle.url] });
  const asker = await peers.add({ peers: [detour.url, slow.url] });
  await asker.hasNeighbours(2);
  await far.client.put("far.txt", "");
  const before = await middle.counts();
  assert.deepEqual(await asker.holders("far.txt", 2), ["p0"]);
  assert.equal((await middle.counts()).finds, before.finds + 1);
});

test("hits name the holder and the origin, and two origins with one path stay distinct", async () => {
  await using peers = await Peers.start("line", 3);
  const [a, b, c] = peers.all;
  for (const [peer, text] of [[a, "of a"], [b, "of b"]] as const) {
    await peer.client.call("mkdir", { path: "d" });
    await peer.client.put("d/plan.txt", text);
  }
  assert.equal(await c.client.text("d/plan.txt", { origin: "p0" }), "of a");
  assert.equal(await b.client.text("d/plan.txt", { origin: "p0" }), "of a");
  assert.equal(await b.client.text("d/plan.txt", { origin: "p1" }), "of b");
  const { hits, truncated } = await c.client.call("find", { pattern: "plan.txt" });
  assert.equal(truncated, undefined);
  assert.deepEqual(hits.map(({ origin, holder, master }) => [origin, holder, master]), [
    ["p0", "p0", true],
    ["p0", "p1", false],
    ["p0", "p2", false],
    ["p1", "p1", true],
  ]);
  const { version, size, mtime } = await a.client.call("stat", { path: "d/plan.txt" });
  const { hash } = hits[0];
  assert.deepEqual(hits[1], {
    origin: "p0",
    path: "d/plan.txt",
    version,
    size,
    mtime,
    hash,
    holder: "p1",
    master: false,
  });
  assert.notEqual(hits[3].hash, hash);
  assert.deepEqual(await c.holders("/plan.txt"), []);
  assert.deepEqual(await c.holders("**/*.sqlite"), []);
});

test("a member that leaves splits a line, and joins it again when it returns", async () => {
  await using peers = await Peers.start("line", 2);
  const [first, middle] = peers.all;
  await using address = await Relay.start(middle.url);
  const last = await peers.add({ peers: [address.url] });
  await first.client.put("a.txt", "");
  assert.deepEqual(await last.holders("a.txt"), ["p0"]);
  address.refusing = true;
  await middle.stop();
  await last.hasNeighbours(0);
  assert.deepEqual(await last.holders("a.txt"), []);
  const { neighbours } = await last.client.call("peers", {});
  assert.deepEqual(neighbours.map(({ name, connected }) => [name, connected]), [["p1", false]]);
  await middle.start();
  address.retarget(middle.url);
  address.restore();
  await until("the line is whole", async () => (await last.holders("a.txt")).length === 1);
});

test("a ring finds its way round a member that has left", async () => {
  await using peers = await Peers.start("ring", 10);
  await peers.all[2].client.put("a.txt", "");
  await peers.all[1].stop();
  await peers.all[0].hasNeighbours(1);
  assert.deepEqual(await peers.all[0].holders("a.txt", 7), []);
  assert.deepEqual(await peers.all[0].holders("a.txt", 8), ["p2"]);
});

test("a silent neighbour costs only its own hits, and is dropped", async () => {
  await using peers = await Peers.start("line", 1);
  const [quiet] = peers.all;
  await using link = await Relay.start(quiet.url);
  const middle = await peers.add({ peers: [link.url], timeout: 1_000 });
  const asker = await peers.add({ peers: [middle.url] });
  for (const { client } of peers.all) await client.put("a.txt", "");
  link.silence();
  const { hits, truncated } = await asker.client.call("find", { pattern: "a.txt" });
  assert.deepEqual([hits.map(({ holder }) => holder), truncated], [["p1", "p2"], true]);
  await middle.hasNeighbours(1);
});

test("a find is bounded, and a path-limited token sees only its own part", async () => {
  const tokens = [{ secret: "all" }, { secret: "some", prefix: "open" }];
  await using peers = await Peers.start("line", 2, { tokens, meshToken: "mesh" });
  const [origin, member] = peers.all;
  for (const directory of ["many", "open"]) Deno.mkdirSync(join(origin.root, directory));
  for (let index = 0; index <= MESH_LIMITS.replies; index++) {
    Deno.writeTextFileSync(join(origin.root, `many/${index}`), "");
  }
  await origin.client.put("open/a", "open");
  await origin.client.call("symlink", { path: "open/link", target: "../many/1" });
  const { hits, truncated } = await member.client.call("find", { pattern: "*" });
  assert(truncated && hits.length > 0 && hits.length <= MESH_LIMITS.replies);
  await fails(member.client.call("find", { pattern: "*".repeat(2_000) }), "EINVAL");

  using limited = await RpcClient.connect(member.url, "some");
  assert.deepEqual((await limited.call("find", { pattern: "*" })).hits.map(({ path }) => path), ["open/a"]);
  assert.equal(await limited.text("open/a", { origin: "p0" }), "open");
  await member.client.get("open/link", { origin: "p0" });
  for (const path of ["many/1", "open/link"]) await fails(limited.get(path, { origin: "p0" }), "EACCES");
});
