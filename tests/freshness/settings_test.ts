import assert from "node:assert/strict";
import { fails } from "../support/expect.ts";
import { MODES, Rig } from "../support/rig.ts";
import { test } from "../support/test.ts";
import { holdAnswer, LONG, metric } from "./controls.ts";

test("settings show the server's time-to-refresh until the proxy has its own", async () => {
  await using rig = await Rig.start({ ttr: 7_000 });
  const client = await rig.client();
  assert.deepEqual(await client.call("settings", {}), { mode: "check", ttr: 7_000 });
  assert.deepEqual(await client.call("settings", { mode: "pull", ttr: "never" }), { mode: "pull", ttr: "never" });
  assert.deepEqual(await client.call("settings", { ttr: null }), { mode: "pull", ttr: 7_000 });
  await fails(client.call("settings", { ttr: -1 }), "EINVAL");
  await fails(client.call("settings", { mode: "eager" as "push" }), "EINVAL");
});

test("a read-only or path-limited token may see the settings but not change them", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy({ tokens: [{ secret: "reader", readOnly: true }, { secret: "guest", prefix: "d" }] });
  for (const token of ["reader", "guest"]) {
    const client = await proxy.client(token);
    await fails(client.call("settings", { mode: "pull" }), "EACCES");
    await fails(client.call("settings", { ttr: "never" }), "EACCES");
    assert.deepEqual(await client.call("settings", {}), { mode: "check", ttr: 30_000 });
  }
});

test("a new mode takes effect at once, and a strict one inherits no trust", async () => {
  await using rig = await Rig.start({ lease: LONG, ttr: "never" });
  const [writer, reader] = [await rig.client(), await rig.client()];
  for (const from of MODES) {
    for (const to of ["check", "push"] as const) {
      const path = `${from}-${to}`;
      await writer.put(path, "old");
      await reader.call("settings", { mode: from });
      await reader.get(path);
      await writer.put(path, "new");
      await reader.call("settings", { mode: to });
      assert.equal(await reader.text(path), "new");
      assert.equal(await reader.requestsDuring(() => reader.get(path)), to === "push" ? 0 : 1);
      assert.equal(await metric(rig, "leases"), to === "push" ? 1 : 0);
    }
  }
});

test("an answer that was asked for before a switch to push is not trusted", async () => {
  await using rig = await Rig.start({ lease: LONG, ttr: "never" });
  const [writer, reader] = [await rig.client(), await rig.client()];
  for (const path of MODES) {
    await writer.put(path, "old");
    await reader.call("settings", { mode: path });
    const answer = holdAnswer("open", path);
    const reading = reader.text(path);
    await answer.read;
    await reader.call("settings", { mode: "check" });
    await reader.call("settings", { mode: "push" });
    answer.release();
    assert.equal(await reading, "old");
    await writer.put(path, "new");
    assert.equal(await reader.text(path), "new");
  }
});

test("a mode chosen with the server away holds once it is back", async () => {
  await using rig = await Rig.start({ lease: LONG });
  const client = await rig.client();
  await client.put("f", "one");
  await rig.stopServer();
  assert.equal((await client.call("settings", { mode: "push" })).mode, "push");
  await rig.startServer();
  await client.get("f");
  assert.equal(await client.requestsDuring(() => client.get("f")), 0);
});
