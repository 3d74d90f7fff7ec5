import assert from "node:assert/strict";
import { join } from "node:path";
import { systemClock } from "../../protocol/clock.ts";
import { hashBytes } from "../../protocol/content.ts";
import { MiB } from "../../protocol/limits.ts";
import { BLOCK_BYTES } from "../../protocol/server_methods.ts";
import { randomBytes } from "../support/data.ts";
import { fails, sameBytes, until } from "../support/expect.ts";
import { Relay } from "../support/relay.ts";
import { test } from "../support/test.ts";
import { FalseHolder } from "./false_holder.ts";
import { type Peer, Peers } from "./peers.ts";

const OF_P0 = { origin: "p0" };
const HOUR = 3_600_000;

function movableClock() {
  const clock = {
    ahead: 0,
    now: (): number => systemClock.now() + clock.ahead,
    monotonic: (): number => systemClock.monotonic() + clock.ahead,
  };
  return clock;
}

/** Waits until the member trusts its copy, as it does again soon after a link has come up. */
function trusting(member: Peer) {
  return until("the copy is valid", async () => (await member.cached("p0")).some(({ state }) => state === "valid"));
}

test("another member's file is read-only, apart from one's own, and under the same limit", async () => {
  await using peers = await Peers.start("line", 2, { cacheSize: MiB });
  const [origin, member] = peers.all;
  await origin.client.put("a.txt", "theirs");
  await member.client.put("a.txt", "mine");
  assert.equal(await member.client.text("a.txt", OF_P0), "theirs");
  assert.equal(await member.client.text("a.txt"), "mine");
  for (const mode of ["write", "create", "create_new"] as const) {
    await fails(member.client.open("a.txt", mode, OF_P0), "EROFS");
  }
  await fails(member.client.get("missing", OF_P0), "ENOENT");
  await fails(member.client.get("a.txt", { origin: "nobody" }), "EHOSTUNREACH");
  const { entries } = await member.client.call("cache.list", {});
  assert.deepEqual(entries.map(({ origin, master }) => [origin, master]), [["p1", true], ["p0", undefined]]);
  for (const size of [600_000, 600_001, 3 * MiB]) {
    Deno.writeFileSync(join(origin.root, `${size}`), randomBytes(size, size));
    sameBytes(await member.client.get(`${size}`, OF_P0), randomBytes(size, size));
    assert((await member.client.call("cache.list", {})).used <= MiB);
  }
  assert.equal(Deno.readTextFileSync(join(member.root, "a.txt")), "mine");
});

test("a file comes straight from a holder that is no neighbour, and from another when the first fails", async () => {
  await using peers = await Peers.start("line", 3);
  const [origin, holder, between] = peers.all;
  const content = randomBytes(2 * MiB);
  Deno.writeFileSync(join(origin.root, "big"), content);
  await holder.client.get("big", OF_P0);
  await using failing = new FalseHolder((block, connection) => {
    if (block === 2) connection.close();
    return content.subarray(block * BLOCK_BYTES, (block + 1) * BLOCK_BYTES);
  });
  await using link = await Relay.start(between.url);
  const member = await peers.add({ peers: [failing.url, link.url] });
  const { down } = await link.count(async () => sameBytes(await member.client.get("big", OF_P0), content));
  assert(failing.reads > 0 && (await holder.counts()).bytesServed > 0);
  assert.equal((await member.counts()).bytesFetched, content.length);
  assert(down < BLOCK_BYTES, `${down} bytes came through the neighbour`);
});

test("in check mode each open asks the origin, and an outdated copy answers no find", async () => {
  await using peers = await Peers.start("line", 3);
  const [origin, , member] = peers.all;
  for (const text of ["one", "two", "six"]) {
    await origin.client.put("a.txt", text);
    assert.deepEqual(await member.holders("a.txt"), ["p0"]);
    assert.equal(await member.client.text("a.txt", OF_P0), text);
    assert.deepEqual(await member.holders("a.txt"), ["p0", "p2"]);
  }
  assert.equal((await origin.counts()).invalidationsSent, 0);
});

test("in pull mode a copy is trusted for the origin's time-to-refresh", async () => {
  await using peers = await Peers.start("line", 1, { mode: "pull", ttr: HOUR });
  const [origin] = peers.all;
  const clock = movableClock();
  const member = await peers.add({ mode: "pull", peers: [origin.url], clock });
  await origin.client.put("a.txt", "old");
  await member.client.get("a.txt", OF_P0);
  const [{ expiresAt }] = await member.cached("p0");
  assert(Math.abs(expiresAt! - Date.now() - HOUR) < 60_000);
  await origin.client.put("a.txt", "new");
  assert.equal(await member.client.text("a.txt", OF_P0), "old");
  clock.ahead = HOUR;
  assert.equal((await member.cached("p0"))[0].state, "expired");
  assert.deepEqual(await member.holders("a.txt"), ["p0"]);
  assert.equal(await member.client.text("a.txt", OF_P0), "new");
});

test("in pull mode a member polls the origin unasked", async () => {
  await using peers = await Peers.start("line", 2, { mode: "pull", ttr: 100 });
  const [origin, member] = peers.all;
  await origin.client.put("a.txt", "old");
  await member.client.get("a.txt", OF_P0);
  await origin.client.call("unlink", { path: "a.txt" });
  await until("the copy is gone", async () => (await member.cached("p0")).length === 0);
});

test("in push mode a copy is used without asking until a flood names it", async () => {
  await using peers = await Peers.start("line", 3, { mode: "push", ttr: "never" });
  const [origin, , member] = peers.all;
  await origin.client.call("mkdir", { path: "d" });
  await origin.client.put("d/a.txt", "old");
  await origin.holders("nothing");
  await member.client.get("d/a.txt", OF_P0);
  const { originRequests } = await member.counts();
  assert.equal(await member.client.text("d/a.txt", OF_P0), "old");
  assert.equal((await member.counts()).originRequests, originRequests);

  await origin.client.put("d/a.txt", "new");
  assert.deepEqual(await origin.holders("a.txt"), ["p0"]);
  assert.equal(await member.client.text("d/a.txt", OF_P0), "new");
  Deno.writeTextFileSync(join(origin.root, "d/a.txt"), "edited outside");
  await until("the edit is seen", async () => await member.client.text("d/a.txt", OF_P0) === "edited outside");
  await origin.client.call("rename", { from: "d", to: "e" });
  assert.deepEqual(await origin.holders("a.txt"), ["p0"]);
  await fails(member.client.get("d/a.txt", OF_P0), "ENOENT");
});

test("a missed flood is made up for when the time-to-refresh ends, or the link returns", async () => {
  await using peers = await Peers.start("line", 1, { mode: "push", ttr: HOUR });
  const [origin] = peers.all;
  await using link = await Relay.start(origin.url);
  const clock = movableClock();
  const between = await peers.add({ mode: "push", peers: [link.url] });
  const member = await peers.add({ mode: "push", peers: [between.url], clock });
  await origin.client.put("a.txt", "one");
  await origin.holders("nothing");
  await member.client.get("a.txt", OF_P0);
  link.silence();
  await origin.client.put("a.txt", "two");
  assert.equal(await member.client.text("a.txt", OF_P0), "one");
  clock.ahead = HOUR;
  assert.equal(await member.client.text("a.txt", OF_P0), "two");

  link.refusing = true;
  link.cut();
  await between.hasNeighbours(1);
  await between.holders("nothing");
  await trusting(member);
  await origin.client.put("a.txt", "three");
  assert.equal(await member.client.text("a.txt", OF_P0), "two");
  link.restore();
  await until("the change is seen", async () => await member.client.text("a.txt", OF_P0) === "three");
});

test("with the origin away, only offline reads obtain a copy, and the origin's return corrects it", async () => {
  await using peers = await Peers.start("line", 2);
  const [origin, holder] = peers.all;
  const content = randomBytes(MiB + 1);
  const { version } = await origin.client.put("big", content);
  await holder.client.get("big", OF_P0);
  const strict = await peers.add({ peers: [holder.url] });
  await using liar = new FalseHolder((block) =>
    content.toReversed().subarray(block * BLOCK_BYTES, (block + 1) * BLOCK_BYTES)
  );
  const claim = { version, size: content.length, hash: hashBytes(content), mtime: 0, permissions: 0o644 };
  liar.file = { ...claim, origin: "p0", store: "any", path: "big", master: false };
  const lenient = await peers.add({ peers: [strict.url, liar.url], offlineReads: true });
  await origin.stop();

  await fails(strict.client.get("big", OF_P0), "EHOSTUNREACH");
  await fails(holder.client.get("big", OF_P0), "EHOSTUNREACH");
  await fails(lenient.client.get("other", OF_P0), "EHOSTUNREACH");
  assert.deepEqual(await strict.holders("big"), ["p1"]);
  const opened = await lenient.client.call("open", { path: "big", ...OF_P0 });
  assert.deepEqual([opened.stale, opened.version], [true, version]);
  sameBytes(await lenient.client.readAll(opened.fd), content);
  assert(liar.reads > 0);

  await holder.stop();
  await lenient.stop();
  await lenient.start();
  assert.equal((await lenient.client.call("open", { path: "big", ...OF_P0 })).stale, true);
  await origin.start({ peers: [strict.url] });
  await origin.client.put("big", "new");
  await origin.hasNeighbours(1);
  const fresh = await lenient.client.call("open", { path: "big", ...OF_P0 });
  assert.deepEqual([fresh.stale, fresh.size], [undefined, 3]);
});

test("a copy that its origin never confirmed stays stale, even where nothing expires", async () => {
  await using peers = await Peers.start("line", 2);
  const [origin, holder] = peers.all;
  await origin.client.put("f", "text");
  await holder.client.get("f", OF_P0);
  const { client } = await peers.add({ peers: [holder.url], offlineReads: true, mode: "pull", ttr: "never" });
  await origin.stop();
  for (let open = 0; open < 2; open++) assert.equal((await client.call("open", { path: "f", ...OF_P0 })).stale, true);
  assert.deepEqual(await holder.holders("f"), ["p1"]);
});

test("an origin that returns at another address is found again, and copies outlive a restart", async () => {
  await using peers = await Peers.start("line", 1);
  const [member] = peers.all;
  const origin = await peers.add({ peers: [member.url] });
  await origin.client.put("a.txt", "kept");
  await member.client.get("a.txt", { origin: "p1" });
  for (let round = 0; round < 2; round++) {
    await origin.stop();
    await origin.start();
    await origin.hasNeighbours(1);
    assert.equal(await member.client.text("a.txt", { origin: "p1" }), "kept");
  }
  await member.stop();
  await member.start({ peers: [origin.url] });
  assert.deepEqual(await member.holders("a.txt"), ["p0", "p1"]);
  assert.equal(await member.client.text("a.txt", { origin: "p1" }), "kept");
  assert.equal((await member.client.call("stats", {})).misses, 0);
});

test("a peer reads its own files from its directory, even if a member has a copy", async () => {
  await using peers = await Peers.start("line", 2);
  const [origin, member] = peers.all;
  const content = randomBytes(MiB);
  Deno.writeFileSync(join(origin.root, "big"), content);
  await member.client.get("big", OF_P0);
  sameBytes(await origin.client.get("big"), content);
  assert.equal((await member.counts()).bytesServed, 0);
});

test("with the origin away, opens at the same moment share one copy", async () => {
  await using peers = await Peers.start("line", 2);
  const [origin, holder] = peers.all;
  const content = randomBytes(2 * MiB);
  await origin.client.put("big", content);
  await holder.client.get("big", OF_P0);
  const member = await peers.add({ peers: [holder.url], offlineReads: true, cacheSize: 3 * MiB });
  await origin.stop();
  for (const bytes of await Promise.all([1, 2, 3].map(() => member.client.get("big", OF_P0)))) {
    sameBytes(bytes, content);
  }
  assert.equal((await member.counts()).bytesFetched, content.length);
});

test("a copy obtained after its origin left in mid-download stays when its holder leaves too", async () => {
  await using peers = await Peers.start("line", 2);
  const [origin, holder] = peers.all;
  const content = randomBytes(2 * MiB);
  Deno.writeFileSync(join(origin.root, "big"), content);
  await using stuck = new FalseHolder(() => new Promise(() => {}));
  const member = await peers.add({ peers: [holder.url, stuck.url], offlineReads: true });
  await member.client.open("big", "read", OF_P0);
  await until("the download has begun", () => stuck.reads > 0);
  await member.stop();
  await holder.client.get("big", OF_P0);
  await origin.stop();
  await member.start({ peers: [holder.url] });
  sameBytes(await member.client.get("big", OF_P0), content);
  await holder.stop();
  sameBytes(await member.client.get("big", OF_P0), content);
});

test("offline reads use the member's own copy when the origin has no address that it can use", async () => {
  await using peers = await Peers.start("line", 2, { offlineReads: true });
  const [origin, member] = peers.all;
  await origin.client.put("a.txt", "kept");
  await member.client.get("a.txt", OF_P0);
  await Promise.all([origin.stop(), member.stop()]);
  await using hidden = new FalseHolder(() => new Uint8Array());
  hidden.isOrigin = true;
  await member.start({ peers: [hidden.url] });
  assert.equal(await member.client.text("a.txt", OF_P0), "kept");
  assert.match((await fails(member.client.get("other", OF_P0), "EHOSTUNREACH")).message, /--advertise/);
});

test("in pull mode a copy within its origin's time-to-refresh opens after a restart, with the origin away", async () => {
  await using peers = await Peers.start("line", 2, { mode: "pull", ttr: HOUR });
  const [origin, member] = peers.all;
  await origin.client.put("a.txt", "kept");
  await member.client.get("a.txt", OF_P0);
  await Promise.all([origin.stop(), member.stop()]);
  await member.start({ peers: [], ttr: undefined });
  assert.equal(await member.client.text("a.txt", OF_P0), "kept");
  assert.match((await fails(member.client.get("other", OF_P0), "EHOSTUNREACH")).message, /no peer named p0/);
  await member.stop();
  await member.start({ peers: [], ttr: 0 });
  await fails(member.client.get("a.txt", OF_P0), "EHOSTUNREACH");
});
