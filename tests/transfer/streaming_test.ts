import assert from "node:assert/strict";
import { join } from "node:path";
import { KiB, MiB } from "../../protocol/limits.ts";
import { outage } from "../contract/setting.ts";
import { metric } from "../freshness/controls.ts";
import { encode, randomBytes, randomInts, spliced } from "../support/data.ts";
import { below, fails, sameBytes, until } from "../support/expect.ts";
import type { Relay } from "../support/relay.ts";
import { MODES, Rig } from "../support/rig.ts";
import { test } from "../support/test.ts";

/** Does something to the link each time another `step` bytes have crossed it, `times` times. */
function every(relay: Relay, { step, times }: { step: number; times: number }, act: () => void) {
  const crossed = () => relay.up.bytes + relay.down.bytes;
  let next = crossed() + step;
  const acted = { count: 0 };
  relay.onDelivery = () => {
    if (crossed() < next || acted.count === times) return;
    next = crossed() + step;
    acted.count++;
    act();
  };
  return acted;
}

test("open returns before the file has arrived, and a read waits only for its own range", async () => {
  await using rig = await Rig.start();
  const content = randomBytes(48 * MiB);
  await Deno.writeFile(rig.inRoot("big"), content);
  const proxy = await rig.proxy({ link: { rate: 40e6, roundTrip: 10 } });
  const client = await proxy.client();
  const fd = await client.open("big");
  for (const offset of [0, 47 * MiB, 20 * MiB]) {
    sameBytes((await client.call("read", { fd, offset, length: 100 })).data, content.subarray(offset, offset + 100));
  }
  below(proxy.relay.down.bytes, 20 * MiB, "what has crossed the link");
});

test("a read does not queue behind a writer that waits for the whole file", async () => {
  await using rig = await Rig.start();
  const content = randomBytes(24 * MiB);
  await Deno.writeFile(rig.inRoot("big"), content);
  const proxy = await rig.proxy({ link: { rate: 40e6, roundTrip: 10 } });
  const client = await proxy.client();
  const [writer, fd] = [await client.open("big", "write"), await client.open("big")];
  const writing = client.write(writer, "x");
  await client.call("stats", {});
  sameBytes((await client.call("read", { fd, offset: 23 * MiB, length: MiB })).data, content.subarray(23 * MiB));
  below(proxy.relay.down.bytes, 16 * MiB, "what has crossed the link");
  proxy.relay.shape = {};
  await writing;
});

test("of many files that are opened and closed unread, only a few go on downloading", async () => {
  await using rig = await Rig.start();
  const content = randomBytes(2 * MiB);
  const paths = Array.from({ length: 24 }, (_, index) => `${index}`);
  for (const path of paths) await Deno.writeFile(rig.inRoot(path), content);
  const proxy = await rig.proxy({ binaryFrames: true, link: { rate: 100e6 } });
  const client = await proxy.client();
  await Promise.all(paths.map(async (path) => await client.call("close", { fd: await client.open(path) })));
  await until("every download has ended", async () => await metric(rig, "pins") === 0);
  below(proxy.relay.down.bytes, 32 * MiB, "what has crossed the link");
  proxy.relay.shape = {};
  for (const path of paths) sameBytes(await client.get(path), content);
});

test("read-ahead that failed while the server was away does not fail a later read", async () => {
  await using rig = await Rig.start();
  const content = randomBytes(2 * MiB);
  await Deno.writeFile(rig.inRoot("big"), content);
  const proxy = await rig.proxy({ cacheSize: MiB });
  const client = await proxy.client();
  const fd = await client.open("big");
  {
    await using _away = await outage(proxy, client);
    // These came with the open, and two in a row start the read-ahead.
    for (let read = 0; read < 2; read++) await client.call("read", { fd, length: 100 * KiB });
    await fails(client.call("stat", { path: "big" }), "EHOSTUNREACH");
  }
  sameBytes((await client.call("read", { fd, length: MiB })).data, content.subarray(200 * KiB, 200 * KiB + MiB));
});

test("a download is not resumed in a file that another program has cut short", async () => {
  await using rig = await Rig.start();
  const content = randomBytes(8 * MiB);
  await Deno.writeFile(rig.inRoot("big"), content);
  const proxy = await rig.proxy({ link: { rate: 20e6 } });
  await (await proxy.client()).open("big");
  const client = await proxy.restart();
  proxy.relay.shape = {};
  const data = join(proxy.cacheDir, "data");
  for (const { name } of Deno.readDirSync(data)) Deno.truncateSync(join(data, name), 10);
  sameBytes(await client.get("big"), content);
});

test("a file larger than the cache is read from its version, even once that is replaced and deleted", async () => {
  await using rig = await Rig.start({ historySize: 0 });
  const content = randomBytes(6 * MiB);
  const writer = await rig.client();
  await writer.put("big", content);
  await writer.put("small", "stays");
  const proxy = await rig.proxy({ cacheSize: MiB });
  const client = await proxy.client();
  await client.get("small");
  const fd = await client.open("big");
  await writer.put("big", "replaced");
  await writer.call("unlink", { path: "big" });
  sameBytes(await client.readAll(fd), content);
  const random = randomInts(1);
  for (let read = 0; read < 60; read++) {
    const [offset, length] = [random(content.length), random(read % 2 ? 300_000 : 50)];
    sameBytes((await client.call("read", { fd, offset, length })).data, content.subarray(offset, offset + length));
  }
  assert.equal(proxy.diskUsage(), "stays".length);
});

test("a streamed file can't be changed, but can be cut down to a size that fits", async () => {
  await using rig = await Rig.start();
  const content = randomBytes(3 * MiB);
  await Deno.writeFile(rig.inRoot("big"), content);
  const client = await rig.client({ cacheSize: MiB });
  const fd = await client.open("big", "write");
  await fails(client.write(fd, "x"), "ENOSPC");
  await client.call("truncate", { fd, size: 600 * KiB });
  await client.call("close", { fd, force: true });
  sameBytes(await Deno.readFile(rig.inRoot("big")), content.subarray(0, 600 * KiB));
});

test("bytes that an outside program has overwritten give ESTALE, never other bytes", async () => {
  await using rig = await Rig.start();
  await Deno.writeFile(rig.inRoot("big"), randomBytes(8 * MiB));
  const client = await rig.client({ cacheSize: MiB });
  const fd = await client.open("big");
  const rewritten = randomBytes(8 * MiB, "outside");
  await Deno.writeFile(rig.inRoot("big"), rewritten);
  await fails(client.call("read", { fd, offset: 7 * MiB, length: 10 }), "ESTALE");
  sameBytes(await client.get("big"), rewritten);
});

for (const mode of MODES) {
  test(`${mode}: 50 clients that open one cold file bring it over the link once`, async () => {
    await using rig = await Rig.start();
    const proxy = await rig.proxy({ mode, binaryFrames: true, link: { roundTrip: 20 } });
    const clients = await Promise.all(Array.from({ length: 50 }, () => proxy.client()));
    for (const size of [100 * KiB, 900 * KiB]) {
      const content = randomBytes(size, size);
      await Deno.writeFile(rig.inRoot(`${size}`), content);
      const { down } = await proxy.relay.count(() =>
        Promise.all(clients.map(async (client) => sameBytes(await client.get(`${size}`), content)))
      );
      below(down, size + 30 * KiB);
    }
  });
}

for (const cacheSize of [MiB, 64 * MiB]) {
  test(`a download through a ${cacheSize / MiB} MiB cache resumes after cuts`, async () => {
    await using rig = await Rig.start();
    const content = randomBytes(12 * MiB);
    await Deno.writeFile(rig.inRoot("big"), content);
    const proxy = await rig.proxy({ cacheSize, binaryFrames: true, link: { rate: 200e6 } });
    const client = await proxy.client();
    const cuts = every(proxy.relay, { step: 3 * MiB, times: 3 }, () => proxy.relay.cut());
    sameBytes(await client.get("big"), content);
    assert.equal(cuts.count, 3);
    below(proxy.relay.down.bytes, 14 * MiB);
  });
}

test("an upload resumes after cuts, and makes one version", async () => {
  await using rig = await Rig.start();
  const content = randomBytes(12 * MiB);
  const proxy = await rig.proxy({ binaryFrames: true, link: { rate: 200e6 } });
  const client = await proxy.client();
  const cuts = every(proxy.relay, { step: 3 * MiB, times: 3 }, () => proxy.relay.cut());
  await client.put("big", content);
  assert.equal(cuts.count, 3);
  below(proxy.relay.up.bytes, 14 * MiB);
  sameBytes(await Deno.readFile(rig.inRoot("big")), content);
  assert.equal((await client.call("history", { path: "big" })).versions.length, 1);
});

test("a commit whose answer is lost is applied once", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy();
  const client = await proxy.client();
  const fd = await client.open("note", "create", { deferred: true });
  await client.write(fd, "once");
  proxy.relay.down.hold(true);
  const closing = client.call("close", { fd, ifVersion: 0 });
  const other = await rig.client();
  const { version } = await until("it is committed", () => other.call("stat", { path: "note" }).catch(() => undefined));
  await other.put("note", "later");
  proxy.relay.cut();
  proxy.relay.restore();
  assert.equal((await closing).version, version);
  assert.equal(await client.text("note"), "later");
});

test("transfers in both directions carry on across a restart of the server", async () => {
  await using rig = await Rig.start();
  const content = randomBytes(8 * MiB);
  const proxy = await rig.proxy({ link: { rate: 200e6 } });
  const client = await proxy.client();
  let restarting = Promise.resolve();
  const restartMidway = () => every(proxy.relay, { step: 3 * MiB, times: 1 }, () => restarting = rig.restartServer());
  const duringUpload = restartMidway();
  await client.put("up", content);
  await restarting;
  sameBytes(await Deno.readFile(rig.inRoot("up")), content);
  await Deno.writeFile(rig.inRoot("down"), spliced(content, 0, 1, encode("!")));
  const duringDownload = restartMidway();
  sameBytes(await client.get("down"), spliced(content, 0, 1, encode("!")));
  await restarting;
  assert.deepEqual([duringUpload.count, duringDownload.count], [1, 1]);
});

test("a download that a stop of the proxy interrupts resumes at the next open", async () => {
  await using rig = await Rig.start();
  const content = randomBytes(12 * MiB);
  await Deno.writeFile(rig.inRoot("big"), content);
  const proxy = await rig.proxy({ binaryFrames: true, timeout: 60_000, link: { rate: 200e6 } });
  const client = await proxy.client();
  const fd = await client.open("big");
  const stalls = every(proxy.relay, { step: 8 * MiB, times: 1 }, () => proxy.relay.silence());
  await client.call("read", { fd, offset: 0, length: 1 });
  await until("the link stalls", () => stalls.count);
  await client.call("read", { fd, offset: 6 * MiB, length: 1 });
  await proxy.stop();
  proxy.relay.cut();
  proxy.relay.restore();
  const restarted = await proxy.restart();
  below((await proxy.relay.count(async () => sameBytes(await restarted.get("big"), content))).down, 6.5 * MiB);
});

test("while the server is away, ranges that have arrived are read and others give EHOSTUNREACH", async () => {
  await using rig = await Rig.start();
  const content = randomBytes(16 * MiB);
  await Deno.writeFile(rig.inRoot("big"), content);
  const proxy = await rig.proxy({ timeout: 1_000, link: { rate: 100e6 } });
  const client = await proxy.client();
  every(proxy.relay, { step: MiB, times: 1 }, () => proxy.relay.silence());
  const fd = await client.open("big");
  await fails(client.call("read", { fd, offset: 15 * MiB, length: MiB }), "EHOSTUNREACH");
  sameBytes((await client.call("read", { fd, offset: 0, length: 100 })).data, content.subarray(0, 100));
  proxy.relay.shape = {};
  proxy.relay.restore();
  await until("it reconnects", async () => (await client.call("stats", {})).server?.connected);
  sameBytes(await client.readAll(fd), content);
});

test("a file that arrives whole and can't fit the cache can be read again and again", async () => {
  await using rig = await Rig.start();
  const content = randomBytes(100 * KiB);
  Deno.writeFileSync(rig.inRoot("f"), content);
  const client = await rig.client({ cacheSize: 50 * KiB });
  const fd = await client.open("f");
  for (let round = 0; round < 3; round++) sameBytes(await client.readAll(fd), content);
});
