import assert from "node:assert/strict";
import { KiB } from "../../protocol/limits.ts";
import type { Ttr } from "../../protocol/schemas.ts";
import { randomBytes } from "../support/data.ts";
import { below, fails, until } from "../support/expect.ts";
import { Rig } from "../support/rig.ts";
import { test } from "../support/test.ts";
import { connected, copyOf, holdCall, LONG, MovableClock, names, requests } from "./controls.ts";

/** A pull proxy with a copy of `f`, which holds "one". The server's time-to-refresh is `LONG`. */
async function pullRig(ttr?: Ttr) {
  const rig = await Rig.start({ ttr: LONG });
  const clock = new MovableClock();
  const writer = await rig.client();
  await writer.put("f", "one");
  const puller = await rig.proxy({ mode: "pull", ttr, clock });
  const reader = await puller.client();
  await reader.get("f");
  return Object.assign(rig, { clock, writer, puller, reader });
}

test("a copy is valid and local for the server's time-to-refresh, and then the next open renews it", async () => {
  await using rig = await pullRig();
  const { reader, clock } = rig;
  const { state, expiresAt } = (await copyOf(reader, "f"))!;
  assert.equal(state, "valid");
  below(Math.abs(expiresAt! - clock.now() - LONG), LONG / 10, "the error in the expiry");
  clock.advance(LONG / 2);
  assert.equal(await reader.requestsDuring(() => reader.get("f")), 0);
  clock.advance(LONG / 2);
  const { misses } = await reader.call("stats", {});
  assert.equal((await copyOf(reader, "f"))!.state, "expired");
  assert.equal(await reader.requestsDuring(() => reader.get("f")), 1);
  assert.equal((await copyOf(reader, "f"))!.state, "valid");
  assert.equal((await reader.call("stats", {})).misses, misses);
});

test("a change or a deletion is seen once the copy has expired, and a new file at once", async () => {
  await using rig = await pullRig();
  const { reader, writer, clock } = rig;
  await writer.put("f", "two");
  assert.equal(await reader.text("f"), "one");
  clock.advance(LONG);
  assert.equal(await reader.text("f"), "two");
  await writer.call("unlink", { path: "f" });
  assert.equal(await reader.text("f"), "two");
  clock.moveWall(LONG);
  await fails(reader.open("f"), "ENOENT");
  assert.equal(rig.puller.diskUsage(), 0);
  await writer.put("f", "three");
  assert.equal(await reader.text("f"), "three");
});

test("a listing is always the server's, and corrects what it contradicts", async () => {
  await using rig = await pullRig();
  const { reader, writer } = rig;
  await writer.call("rename", { from: "f", to: "g" });
  assert.deepEqual(await names(reader, ""), ["g"]);
  await fails(reader.open("f"), "ENOENT");
});

test("the background poll renews, invalidates and drops copies in one batch", async () => {
  await using rig = await pullRig();
  const { reader, writer, clock } = rig;
  for (const path of ["changed", "gone"]) {
    await writer.put(path, randomBytes(200 * KiB, path));
    await reader.get(path);
  }
  await writer.put("changed", "new");
  await writer.call("unlink", { path: "gone" });
  const [opens, batches] = [await requests(rig, "open"), await requests(rig, "validate")];
  clock.advance(LONG);
  await reader.call("settings", { ttr: 1_000 });
  await until("the poll has run", async () => !await copyOf(reader, "gone"));
  await reader.call("settings", { ttr: LONG });
  assert.equal((await copyOf(reader, "changed"))!.state, "invalid");
  assert.equal((await copyOf(reader, "f"))!.state, "valid");
  assert.deepEqual([await requests(rig, "open"), await requests(rig, "validate")], [opens, batches + 1]);
  assert.equal(await reader.text("changed"), "new");
});

test("the proxy's own time-to-refresh wins, and never turns checking off, even across a restart", async () => {
  await using rig = await pullRig("never");
  const { reader, writer, clock, puller } = rig;
  await writer.put("f", "two");
  clock.advance(1_000 * LONG);
  assert.equal(await reader.text("f"), "one");
  assert.equal((await copyOf(reader, "f"))!.expiresAt, undefined);
  assert.equal(await (await puller.restart()).text("f"), "one");
  assert.equal(await (await puller.restart({ ttr: 0 })).text("f"), "two");
});

test("a proxy always sees its own changes", async () => {
  await using rig = await pullRig("never");
  const { reader, puller } = rig;
  const other = await puller.client();
  await other.call("symlink", { path: "link", target: "f" });
  assert.equal(await reader.text("link"), "one");
  const { version } = await other.put("f", "two");
  assert.deepEqual([await reader.text("f"), await reader.text("link")], ["two", "two"]);
  await other.put("link", "three");
  assert.equal(await reader.text("f"), "three");
  await other.call("restore", { path: "f", version });
  assert.equal(await reader.text("f"), "two");
  await other.call("setattr", { path: "f", permissions: 0o600 });
  assert.equal((await reader.call("stat", { path: "link" })).permissions, 0o600);
  await other.call("rename", { from: "f", to: "g" });
  await fails(reader.open("f"), "ENOENT");
  await fails(reader.open("link"), "ENOENT");
  assert.equal(await reader.text("g"), "two");
  await other.call("unlink", { path: "g" });
  await fails(reader.open("g"), "ENOENT");
  await fails((await puller.restart()).open("g"), "ENOENT");
});

test("a proxy sees its own write to a name that another has turned into a link", async () => {
  await using rig = await pullRig("never");
  const { reader, writer } = rig;
  await writer.call("rename", { from: "f", to: "moved" });
  await writer.call("symlink", { path: "f", target: "moved" });
  await reader.put("f", "mine");
  assert.equal(await reader.text("f"), "mine");
});

test("a proxy sees its own write whose answer was lost", async () => {
  await using rig = await pullRig("never");
  const { reader, writer, puller } = rig;
  puller.relay.down.hold(true);
  const unlinking = fails(reader.call("unlink", { path: "f" }), "EHOSTUNREACH");
  await until("it is done", async () => (await names(writer, "")).length === 0);
  puller.relay.cut();
  puller.relay.restore();
  await unlinking;
  await fails(reader.open("f"), "ENOENT");
});

test("valid copies open with the server away, and expired ones don't", async () => {
  await using rig = await pullRig();
  const { reader, clock } = rig;
  await rig.stopServer();
  await connected(reader, false);
  assert.equal((await reader.call("open", { path: "f" })).stale, undefined);
  clock.advance(LONG);
  await fails(reader.open("f"), "EHOSTUNREACH");
});

/** Gives the server a new store, in which `f` holds "rebuilt". */
async function rebuild(rig: Rig) {
  await rig.stopServer();
  Deno.removeSync(rig.inRoot(".larder"), { recursive: true });
  Deno.writeTextFileSync(rig.inRoot("f"), "rebuilt");
  await rig.startServer();
}

test("a switch to pull trusts no copy of another store", async () => {
  await using rig = await pullRig();
  const { reader } = rig;
  await reader.call("settings", { mode: "check" });
  await rebuild(rig);
  await reader.call("stat", { path: "" });
  await reader.call("settings", { mode: "pull" });
  assert.equal(await reader.text("f"), "rebuilt");
});

test("calls during the first attempt to connect wait to hear whose copies the cache holds", async () => {
  await using rig = await pullRig("never");
  const { puller } = rig;
  await puller.stop();
  await rebuild(rig);
  puller.relay.silence();
  const client = await puller.restart();
  const calls = Promise.all([client.text("f"), client.call("stat", { path: "f" }).then(({ size }) => size)]);
  await client.call("stats", {});
  puller.relay.restore();
  assert.deepEqual(await calls, ["rebuilt", "rebuilt".length]);
});

test("valid copies open after a start with the server away", async () => {
  await using rig = await pullRig("never");
  await rig.stopServer();
  assert.equal(await (await rig.puller.restart()).text("f"), "one");
});

for (const change of ["unlink", "restore"] as const) {
  test(`a proxy's own ${change} that an open has overtaken is still seen after a restart`, async () => {
    await using rig = await pullRig(LONG);
    const { reader, puller, clock } = rig;
    const { version } = await reader.call("stat", { path: "f" });
    await reader.put("f", "two");
    clock.advance(LONG);
    const held = holdCall(change, "f");
    const changing = change === "unlink"
      ? reader.call(change, { path: "f" })
      : reader.call(change, { path: "f", version });
    await held.reached;
    clock.advance(1);
    assert.equal(await reader.text("f"), "two");
    held.release();
    await changing;
    const client = await puller.restart();
    if (change === "unlink") await fails(client.open("f"), "ENOENT");
    else assert.equal(await client.text("f"), "one");
  });
}
