import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { LIMITS } from "../../protocol/limits.ts";
import { below, fails, until } from "../support/expect.ts";
import { Rig } from "../support/rig.ts";
import { test } from "../support/test.ts";
import { connected, holdCall, leased, LONG, metric, MovableClock, requests } from "./controls.ts";

const SHORT = 1_000;

/** A push proxy that trusts its copies of `f` and `g`, which hold "one". */
async function holderRig(lease: number) {
  const rig = await Rig.start({ lease });
  const clock = new MovableClock();
  const writer = await rig.client();
  const holder = await rig.proxy({ mode: "push", clock, timeout: LONG });
  const reader = await holder.client();
  await leased(reader);
  for (const path of ["f", "g"]) await writer.put(path, "one");
  const warm = () => reader.requestsDuring(() => Promise.all([reader.get("f"), reader.get("g")]));
  await until("the copies are trusted", async () => await warm() === 0);
  return Object.assign(rig, { clock, writer, holder, reader });
}

test("two writers wait for one silent holder's lease, and nobody waits for it again", async () => {
  await using rig = await holderRig(SHORT);
  const { writer, holder, reader } = rig;
  const other = await rig.client();
  holder.relay.silence();
  await Promise.all([writer, other].map(async (client) => {
    await client.put("f", "two");
    assert.equal((await reader.call("stats", {})).leaseMs, 0);
  }));
  const sent = await metric(rig, "invalidations_total");
  await writer.put("g", "two");
  assert.equal(await metric(rig, "invalidations_total"), sent);
  assert.equal(await metric(rig, "leases_waited_out_total"), 1);
  const reading = reader.text("f");
  holder.relay.restore();
  assert.equal(await reading, "two");
  await leased(reader);
  assert.equal(await reader.text("g"), "two");
});

test("a holder whose heartbeats arrive, but which hears nothing, gets no renewal", async () => {
  await using rig = await holderRig(SHORT);
  const { writer, holder, reader } = rig;
  holder.relay.down.hold(true);
  await writer.put("f", "two");
  const heartbeats = await requests(rig, "heartbeat");
  await until("it has asked again", async () => await requests(rig, "heartbeat") > heartbeats + 1);
  assert.equal(await metric(rig, "leases"), 0);
  await writer.put("g", "two");
  holder.relay.restore();
  await leased(reader);
  assert.deepEqual([await reader.text("f"), await reader.text("g")], ["two", "two"]);
});

test("a lapsed lease vouches for nothing, whichever clock shows it", async (context) => {
  const lapses = {
    "time passes": (clock: MovableClock) => clock.advance(LONG),
    "the machine sleeps, and its monotonic clock with it": (clock: MovableClock) => clock.moveWall(LONG),
    "time passes and the wall clock is set back": (clock: MovableClock) => {
      clock.advance(LONG);
      clock.moveWall(-2 * LONG);
    },
  };
  for (const [name, lapse] of Object.entries(lapses)) {
    await context.step(name, async () => {
      await using rig = await holderRig(LONG);
      const { reader } = rig;
      const look = async () => {
        await reader.get("f");
        await reader.call("stat", { path: "g" });
        await reader.call("list", { path: "" });
        await fails(reader.open("absent"), "ENOENT");
      };
      await look();
      assert.equal(await reader.requestsDuring(look), 0);
      lapse(rig.clock);
      assert.ok(await reader.requestsDuring(look) >= 4);
    });
  }
});

test("a lease counts from when it was asked for", async () => {
  await using rig = await Rig.start({ lease: LONG });
  const clock = new MovableClock();
  const proxy = await rig.proxy({ clock });
  const client = await proxy.client();
  await connected(client);
  proxy.relay.down.hold(true);
  const switching = client.call("settings", { mode: "push" });
  await until("the server has given it", () => metric(rig, "leases"));
  clock.advance(LONG / 2);
  proxy.relay.restore();
  await switching;
  below(await leased(client), LONG / 2, "what is left of the lease");
});

test("a restart waits for a lease that may still be trusted", async () => {
  await using rig = await holderRig(3 * SHORT);
  const { writer, holder, reader } = rig;
  holder.relay.silence();
  await rig.restartServer();
  await writer.put("f", "two");
  assert.equal((await reader.call("stats", {})).leaseMs, 0);
  holder.relay.restore();
  assert.equal(await reader.text("f"), "two");
});

// A wait for these leases would outlast any test.
test("a restart does not wait for leases that were recalled, given up or never given", async () => {
  await using rig = await holderRig(LONG);
  const { writer, holder, reader } = rig;
  await rig.restartServer();
  await writer.put("f", "two");
  assert.equal(await reader.text("f"), "two");
  await holder.stop();
  for (const text of ["three", "four"]) {
    await rig.restartServer();
    await writer.put("f", text);
  }
  assert.equal(await writer.text("f"), "four");
});

test("a proxy that reconnects, or leaves push mode, delays no writer", async () => {
  await using rig = await holderRig(LONG);
  const { writer, holder, reader } = rig;
  holder.relay.cut();
  await writer.put("f", "two");
  assert.equal(await reader.text("f"), "two");
  await reader.call("settings", { mode: "check" });
  holder.relay.silence();
  await writer.put("f", "three");
  holder.relay.restore();
  assert.equal(await metric(rig, "leases_waited_out_total"), 0);
});

test("a server whose table is full stays strict", async () => {
  const { holdsPerProxy } = LIMITS;
  using restoring = new DisposableStack();
  restoring.defer(() => Object.assign(LIMITS, { holdsPerProxy }));
  Object.assign(LIMITS, { holdsPerProxy: 10 });
  await using rig = await holderRig(LONG);
  const { writer, reader } = rig;
  for (let round = 0; round < 3; round++) {
    for (let index = 0; index < 25; index++) {
      await fails(reader.open(`${round}-${index}`), "ENOENT");
      below(await metric(rig, "holds"), 11);
    }
    const path = `${round}-${round * 12}`;
    await writer.put(path, "here");
    assert.equal(await reader.text(path), "here");
  }
});

test("a new file that another writes while its creation waits for a holder can still be used", async () => {
  await using rig = await holderRig(LONG);
  const creator = await rig.client({ mode: "push", timeout: LONG });
  await creator.call("mkdir", { path: "d" });
  await leased(creator);
  for (const [mode, truncate, expected] of [["create", true, "new"], ["create_new", false, "new text"]] as const) {
    // Where a link is redirected after the lookup, the server reads the new file again before it answers.
    const link = `link-${mode}`;
    await creator.call("symlink", { path: link, target: "." });
    const held = holdCall("create", `${link}/${mode}`);
    const opening = creator.open(`${link}/${mode}`, mode, { truncate });
    await held.reached;
    await rig.writer.call("unlink", { path: link });
    await rig.writer.call("symlink", { path: link, target: "d" });
    await rig.reader.call("list", { path: "d" });
    rig.holder.relay.silence();
    held.release();
    await until("it is there", () => existsSync(rig.inRoot(`d/${mode}`)));
    Deno.writeTextFileSync(rig.inRoot(`d/${mode}`), "old text");
    rig.holder.relay.restore();
    const fd = await opening;
    await creator.write(fd, "new");
    await creator.call("close", { fd });
    assert.equal(await rig.writer.text(`d/${mode}`), expected);
  }
});
