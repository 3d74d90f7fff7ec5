import assert from "node:assert/strict";
import { KiB, MiB } from "../../protocol/limits.ts";
import { draft, linked } from "../contract/setting.ts";
import { encode, randomBytes } from "../support/data.ts";
import { below, fails, sameBytes, until } from "../support/expect.ts";
import { Relay } from "../support/relay.ts";
import { Rig } from "../support/rig.ts";
import { test } from "../support/test.ts";

/** What `content` costs on the way up through one proxy, and down through another, as a share of its size. */
async function cost(content: Uint8Array, options: { binaryFrames?: boolean } = {}) {
  await using rig = await Rig.start();
  const [here, there] = [await rig.proxy(options), await rig.proxy(options)];
  await (await here.client()).put("file", content);
  sameBytes(await (await there.client()).get("file"), content);
  return [here.relay.up.bytes / content.length, there.relay.down.bytes / content.length];
}

test("text is compressed in both directions", async () => {
  const text = encode(Array.from({ length: 80_000 }, (_, line) => `line ${line} of a log\n`).join(""));
  for (const share of await cost(text)) below(share, 0.3);
});

test("random bytes cost their base64 by default, and their own size in binary frames", async () => {
  for (const share of await cost(randomBytes(2 * MiB))) assert.ok(share > 1.33 && share < 1.35, `${share}`);
  for (const share of await cost(randomBytes(2 * MiB), { binaryFrames: true })) below(share, 1.01);
});

test("a small open overtakes a bulk transfer in either direction", async () => {
  await using rig = await Rig.start();
  await Deno.writeFile(rig.inRoot("bulk"), randomBytes(24 * MiB));
  await Deno.writeTextFile(rig.inRoot("small"), "small");
  const proxy = await rig.proxy({ link: { roundTrip: 20, rate: 40e6 }, timeout: 60_000 });
  const [bulk, other] = [await proxy.client(), await proxy.client()];
  const transfers = Promise.all([bulk.get("bulk"), bulk.put("upload", randomBytes(24 * MiB, "up"))]);
  await until("both are under way", () => Math.min(proxy.relay.up.bytes, proxy.relay.down.bytes) > 3 * MiB);
  assert.equal(await other.text("small"), "small");
  below(Math.max(proxy.relay.up.bytes, proxy.relay.down.bytes), 24 * MiB, "what had crossed by then");
  proxy.relay.shape = {};
  await transfers;
});

test("a link too slow for a whole piece within the time-out gets smaller pieces", async () => {
  await using rig = await Rig.start();
  const content = randomBytes(260 * KiB);
  await Deno.writeFile(rig.inRoot("file"), content);
  const client = await rig.client({ link: { rate: 1.5e6 }, timeout: 1_000 });
  sameBytes(await until("a read succeeds", () => client.get("file").catch(() => undefined)), content);
});

test("an upload that the link's silence ended leaves the next one smaller pieces", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy({ link: { rate: 1.5e6 }, timeout: 1_000 });
  const client = await proxy.client();
  await fails(client.call("close", { fd: await draft(client, "large", randomBytes(2 * MiB)) }), "EHOSTUNREACH");
  // What the relay still has queued would hold up the next connection.
  proxy.relay.cut();
  await linked(client, true);
  await client.put("small", randomBytes(260 * KiB, "small"));
});

for (const fault of ["refuses", "falls silent"]) {
  test(`a proxy moves to its next server when the first ${fault}, in the middle of a close`, async () => {
    await using rig = await Rig.start();
    await using first = await Relay.start(rig.server.url);
    await using second = await Relay.start(rig.server.url);
    const client = await rig.client({ server: [first.url, second.url], timeout: 1_500 });
    const fd = await client.open("note", "create");
    await client.write(fd, "moved");
    assert.equal(second.up.bytes, 0);
    first.silence();
    const closing = client.call("close", { fd });
    if (fault === "refuses") {
      first.refusing = true;
      first.cut();
    }
    await closing;
    assert.equal((await client.call("stats", {})).server?.url, second.url);
    assert.equal(await Deno.readTextFile(rig.inRoot("note")), "moved");
  });
}
