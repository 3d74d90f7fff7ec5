import assert from "node:assert/strict";
import { fails, until } from "../support/expect.ts";
import { MODES, Rig } from "../support/rig.ts";
import { test } from "../support/test.ts";
import { connected } from "./controls.ts";

for (const mode of MODES) {
  test(`${mode}: with the server away, cached files open read-only and marked stale`, async () => {
    await using rig = await Rig.start({ ttr: 0 });
    const [writer, proxy] = [await rig.client(), await rig.proxy({ mode, offlineReads: true })];
    let client = await proxy.client();
    await client.put("cached", "one");
    await writer.put("uncached", "never read");
    assert.equal((await client.call("open", { path: "cached" })).stale, undefined);
    await rig.stopServer();
    await connected(client, false);
    for (const restarts of [false, true]) {
      if (restarts) client = await proxy.restart();
      const { fd, stale } = await client.call("open", { path: "cached" });
      assert.equal(stale, true);
      assert.equal(await client.text("cached"), "one");
      assert.equal((await client.call("stat", { path: "cached" })).stale, true);
      await fails(client.write(fd, "two"), "EBADF");
      for (const mode of ["write", "create"] as const) await fails(client.open("cached", mode), "EHOSTUNREACH");
      for (const path of ["uncached", "absent"]) await fails(client.open(path), "EHOSTUNREACH");
      await fails(client.call("list", { path: "" }), "EHOSTUNREACH");
    }
    await rig.startServer();
    await writer.put("cached", "two");
    assert.equal(await client.text("cached"), "two");
    assert.equal((await client.call("open", { path: "cached" })).stale, undefined);
  });

  test(`${mode}: without offline reads, a cached file does not open unchecked`, async () => {
    await using rig = await Rig.start({ ttr: 0 });
    const client = await rig.client({ mode });
    await client.put("cached", "one");
    await rig.stopServer();
    await connected(client, false);
    await fails(client.open("cached"), "EHOSTUNREACH");
  });
}

test("a silent server counts as away", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy({ offlineReads: true, timeout: 1_000 });
  const client = await proxy.client();
  await client.put("f", "one");
  proxy.relay.silence();
  assert.equal((await client.call("open", { path: "f" })).stale, true);
  proxy.relay.restore();
  await until("it is back", async () => !(await client.call("open", { path: "f" })).stale);
});

test("offline reads serve no copy that is known to be outdated, nor one that the token may not read", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy({ offlineReads: true, tokens: [{ secret: "all" }, { secret: "guest", prefix: "d" }] });
  const [writer, client, guest] = [await rig.client(), await proxy.client("all"), await proxy.client("guest")];
  for (const path of ["changed", "deleted", "private"]) await client.put(path, "one");
  await writer.put("changed", "two");
  await writer.call("unlink", { path: "deleted" });
  await client.call("list", { path: "" });
  await rig.stopServer();
  for (const path of ["changed", "deleted"]) await fails(client.open(path), "EHOSTUNREACH");
  await fails(guest.open("private"), "EACCES");
});
