import assert from "node:assert/strict";
import { KiB, MiB } from "../../protocol/limits.ts";
import { checkCache } from "../../proxy/cache/check.ts";
import { randomBytes } from "../support/data.ts";
import { below, fails, sameBytes, until } from "../support/expect.ts";
import { launch, run } from "../support/process.ts";
import { Relay } from "../support/relay.ts";
import { Rig } from "../support/rig.ts";
import { RpcClient } from "../support/rpc_client.ts";
import { scratch } from "../support/scratch.ts";
import { test } from "../support/test.ts";
import { draft, unsent } from "./setting.ts";

test("scenario: lost write and empty sync: what a close or a sync confirmed outlives its proxy", async () => {
  await using rig = await Rig.start();
  {
    using cache = scratch();
    await using proxy = await launch(["proxy", "--server", rig.server.url, "--cache-dir", cache.path]);
    using client = await RpcClient.connect(proxy.url);
    const [synced, closed] = [await draft(client, "synced", "so far"), await draft(client, "closed", randomBytes(MiB))];
    await client.call("sync", { fd: synced });
    await client.write(synced, ", and more");
    await client.call("close", { fd: closed });
    await proxy.stop("SIGKILL");
  }
  const other = await rig.client();
  sameBytes(await other.get("closed"), randomBytes(MiB));
  assert.equal(await other.text("synced"), "so far");
});

test("promise 6: an entry is recorded before its upload, and the cache is sound after kill -9", async () => {
  await using rig = await Rig.start();
  await using relay = await Relay.start(rig.server.url);
  using cache = scratch();
  const args = ["proxy", "--server", relay.url, "--cache-dir", cache.path];
  const [warm, arriving, leaving] = [randomBytes(MiB, 1), randomBytes(8 * MiB, 2), randomBytes(MiB, 3)];
  Deno.writeFileSync(rig.inRoot("arriving"), arriving);
  {
    await using proxy = await launch(args);
    const second = await run([...args, "--port", "0"]);
    assert.deepEqual([second.code, /in use/.test(second.stderr)], [1, true]);
    using client = await RpcClient.connect(proxy.url);
    await client.put("warm", warm);
    await client.write(await client.open("warm", "write"), "never closed");
    const fd = await draft(client, "leaving", leaving);
    await client.open("arriving");
    relay.silence();
    const closing = fails(client.call("close", { fd }), "EHOSTUNREACH");
    await until("the upload starts", async () => (await client.call("stats", {})).bytesSent > 2 * MiB);
    await proxy.stop("SIGKILL");
    await closing;
  }
  relay.cut();
  relay.restore();
  assert.deepEqual((await checkCache(cache.path, { repair: false })).problems, []);

  await using proxy = await launch(args);
  using client = await RpcClient.connect(proxy.url);
  below((await relay.count(async () => sameBytes(await client.get("warm"), warm))).down, 8 * KiB);
  sameBytes(await client.get("arriving"), arriving);
  const [{ id, path, reason }] = await unsent(client);
  assert.deepEqual([path, reason], ["leaving", "the proxy stopped during the upload"]);
  await client.call("unsent.retry", { id });
  sameBytes(Deno.readFileSync(rig.inRoot("leaving")), leaving);
  assert.equal((await client.call("cache.list", {})).used, 10 * MiB);
});
