import assert from "node:assert/strict";
import { KiB, MiB } from "../../protocol/limits.ts";
import { encode, randomBytes, randomInts, spliced } from "../support/data.ts";
import { below, sameBytes } from "../support/expect.ts";
import { MODES, Rig } from "../support/rig.ts";
import { test } from "../support/test.ts";

const SMALL_CHANGE = 96 * KiB;
const FOUR = encode("four");

/** Two proxies that both have `big` cached. */
async function twoOffices(rig: Rig, content: Uint8Array, options: Parameters<Rig["proxy"]>[0] = {}) {
  const [here, there] = [await rig.proxy(options), await rig.proxy(options)];
  const [writer, reader] = [await here.client(), await there.client()];
  await writer.put("big", content);
  sameBytes(await reader.get("big"), content);
  const arrives = async (expected: Uint8Array) =>
    (await there.relay.count(async () => sameBytes(await reader.get("big"), expected))).down;
  return { here, there, writer, reader, arrives };
}

for (const mode of MODES) {
  test(`${mode}: an overwrite, an insert and a cut move only their region, in both directions`, async () => {
    await using rig = await Rig.start({ ttr: 0 });
    let content = randomBytes(6 * MiB);
    const { here, writer, arrives } = await twoOffices(rig, content, { mode });
    for (
      const [offset, removed, inserted] of [[3 * MiB, 4, FOUR], [0, 0, FOUR], [
        5 * MiB,
        9_000,
        new Uint8Array(),
      ]] as const
    ) {
      content = spliced(content, offset, removed, inserted);
      below((await here.relay.count(() => writer.put("big", content))).up, SMALL_CHANGE, "the upload");
      below(await arrives(content), SMALL_CHANGE, "the download");
    }
    sameBytes(await Deno.readFile(rig.inRoot("big")), content);
  });
}

test("a few bytes written in place, or appended, are sent as they are in one call", async () => {
  await using rig = await Rig.start();
  const content = randomBytes(4 * MiB);
  const { here, writer, arrives } = await twoOffices(rig, content);
  const fd = await writer.open("big", "write");
  await writer.call("write", { fd, offset: MiB, data: FOUR });
  await writer.call("write", { fd, offset: 4 * MiB + 2, data: FOUR });
  const { up } = await here.relay.count(async () => {
    assert.equal(await writer.requestsDuring(() => writer.call("close", { fd })), 1);
  });
  below(up, 2 * KiB);
  await arrives(spliced(spliced(content, MiB, 4, FOUR), 4 * MiB, 0, encode("\0\0four")));
});

test("a save by temporary file and rename is as cheap as a rewrite", async () => {
  await using rig = await Rig.start();
  const content = randomBytes(5 * MiB);
  const { here, writer, arrives } = await twoOffices(rig, content);
  await writer.put("unrelated", randomBytes(5 * MiB, "other"));
  const edited = spliced(content, 100, 0, FOUR);
  const { up } = await here.relay.count(async () => {
    await writer.put(".big.tmp", edited);
    await writer.call("rename", { from: ".big.tmp", to: "big" });
  });
  below(up, SMALL_CHANGE);
  below(await arrives(edited), SMALL_CHANGE);
});

test("a proxy that never had the old version still uploads only the change", async () => {
  await using rig = await Rig.start();
  const content = randomBytes(5 * MiB);
  await Deno.writeFile(rig.inRoot("big"), content);
  const proxy = await rig.proxy();
  const client = await proxy.client();
  const edited = spliced(content, 2 * MiB, 0, FOUR);
  const { up, down } = await proxy.relay.count(() => client.put("big", edited));
  below(up + down, SMALL_CHANGE);
  sameBytes(await Deno.readFile(rig.inRoot("big")), edited);
});

test("an outside edit in place, which leaves the server no old version, comes down as a delta", async () => {
  await using rig = await Rig.start();
  const content = randomBytes(5 * MiB);
  const { arrives } = await twoOffices(rig, content);
  const edited = spliced(content, MiB, 0, FOUR);
  await Deno.writeFile(rig.inRoot("big"), edited);
  below(await arrives(edited), SMALL_CHANGE);
});

test("a delta whose basis the server has lost is sent again whole", async () => {
  await using rig = await Rig.start();
  const content = randomBytes(2 * MiB);
  const { writer } = await twoOffices(rig, content);
  for (const written of [FOUR, randomBytes(700 * KiB, "much")]) {
    await writer.put("big", content);
    const fd = await writer.open("big", "write");
    await writer.call("write", { fd, offset: 10, data: written });
    await Deno.writeFile(rig.inRoot("big"), randomBytes(2 * MiB, "outside"));
    await writer.call("close", { fd });
    sameBytes(await Deno.readFile(rig.inRoot("big")), spliced(content, 10, written.length, written));
  }
});

test("a cache with no room for both versions builds the new one inside the old", async () => {
  await using rig = await Rig.start();
  let content = randomBytes(3 * MiB);
  const writer = await rig.client();
  await writer.put("big", content);
  await writer.put("other", "stays cached");
  const proxy = await rig.proxy({ cacheSize: 4 * MiB });
  const reader = await proxy.client();
  await reader.get("other");
  await reader.get("big");
  for (const [offset, removed] of [[MiB, 0], [10, 5_000], [2 * MiB, 4]]) {
    content = spliced(content, offset, removed, FOUR);
    await writer.put("big", content);
    below((await proxy.relay.count(async () => sameBytes(await reader.get("big"), content))).down, SMALL_CHANGE);
    const { entries, used } = await reader.call("cache.list", {});
    assert.deepEqual(entries.map(({ path }) => path).sort(), ["big", "other"]);
    assert.equal(proxy.diskUsage(), used);
  }
});

for (const cacheSize of [1.5 * MiB, 64 * MiB]) {
  test(`random edits, moves and repeats arrive whole through a ${cacheSize / MiB} MiB cache`, async () => {
    await using rig = await Rig.start();
    const random = randomInts(cacheSize);
    const writer = await rig.client();
    const proxy = await rig.proxy({ cacheSize });
    const reader = await proxy.client();
    let content = randomBytes(MiB);
    for (let round = 0; round < 25; round++) {
      for (let edits = 1 + random(4); edits > 0; edits--) {
        const start = random(content.length);
        const inserted = [
          randomBytes(random(40_000), round),
          content.slice(start, start + random(300_000)),
          new Uint8Array(random(100_000)),
        ][random(3)];
        const removed = Math.max(random(60_000), content.length + inserted.length - 1.3 * MiB) | 0;
        content = spliced(content, random(Math.max(1, content.length - removed)), removed, inserted);
      }
      await writer.put("big", content);
      sameBytes(await reader.get("big"), content);
      below(proxy.diskUsage(), cacheSize + 1);
    }
  });
}

test("a superseded copy is kept as a basis, shown as invalid, and is the first to be evicted", async () => {
  await using rig = await Rig.start();
  const writer = await rig.client();
  for (const name of ["oldest", "big", "next"]) await writer.put(name, randomBytes(MiB, name));
  const reader = await rig.client({ cacheSize: 2.5 * MiB });
  const states = async () => (await reader.call("cache.list", {})).entries.map(({ path, state }) => `${path} ${state}`);
  await reader.get("oldest");
  await reader.get("big");
  await writer.put("big", randomBytes(MiB, "new"));
  await reader.call("stat", { path: "big" });
  assert.deepEqual(await states(), ["oldest valid", "big invalid"]);
  await reader.get("next");
  assert.deepEqual(await states(), ["oldest valid", "next valid"]);
});
