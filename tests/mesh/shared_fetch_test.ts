import assert from "node:assert/strict";
import { pause } from "../../protocol/clock.ts";
import { KiB, MiB } from "../../protocol/limits.ts";
import { BLOCK_BYTES } from "../../protocol/server_methods.ts";
import { randomBytes, spliced } from "../support/data.ts";
import { below, sameBytes } from "../support/expect.ts";
import { REFERENCE_LINK, Relay } from "../support/relay.ts";
import type { RpcClient } from "../support/rpc_client.ts";
import { test } from "../support/test.ts";
import { FalseHolder } from "./false_holder.ts";
import { Office } from "./office.ts";

function place(office: Office, path: string, size: number) {
  const content = randomBytes(size, path);
  Deno.writeFileSync(office.rig.inRoot(path), content);
  return { content, size, get: async (client: RpcClient) => sameBytes(await client.get(path), content) };
}

const blockOf = (content: Uint8Array, block: number) => content.slice(block * BLOCK_BYTES, (block + 1) * BLOCK_BYTES);

test("five proxies in a line pull one copy of 16 MiB, at once or one after another", async () => {
  await using office = await Office.start(5, { link: REFERENCE_LINK, binaryFrames: true });
  const { clients } = office;
  const first = place(office, "at once", 16 * MiB);
  below(await office.copiesDuring(first.size, () => Promise.all(clients.map(first.get))), 1.5);
  const second = place(office, "in turn", 16 * MiB);
  const inTurn = async () => {
    for (const index of [0, 4, 2, 1, 3]) await second.get(clients[index]);
  };
  below(await office.copiesDuring(second.size, inTurn), 1.05);
});

test("members that each lead one download and follow the others all finish", async () => {
  await using office = await Office.start(4, { link: { roundTrip: 10 }, binaryFrames: true });
  const files = [0, 1, 2, 3].map((index) => place(office, `file ${index}`, 3 * MiB + index));
  const work = () =>
    Promise.all(office.clients.flatMap((client, at) => files.map((_, index) => files[(index + at) % 4].get(client))));
  below(await office.copiesDuring(12 * MiB, work), 1.5);
});

test("blocks are relayed to a member that can't reach their holder, and streamed if they don't fit", async () => {
  await using office = await Office.start(0);
  await using closed = await Relay.start(office.rig.server.url);
  closed.refusing = true;
  const holder = await office.add({ advertise: closed.url });
  await office.add();
  await office.add();
  const small = await office.add({ cacheSize: 100 * KiB });
  const file = place(office, "big", 2 * MiB + 5);
  await file.get(holder);
  below(await office.copiesDuring(file.size, () => file.get(small)), 0.01);
});

test("a delta costs the link no more with neighbours, and crosses it once", async () => {
  await using office = await Office.start(3, { binaryFrames: true });
  const alone = await office.add({ peers: [], binaryFrames: true });
  const { content, get } = place(office, "big", 4 * MiB);
  for (const client of office.clients) await get(client);
  const changed = spliced(content, MiB, 0, randomBytes(200 * KiB));
  await (await office.rig.client()).put("big", changed);
  const cost = (client: RpcClient) => office.copiesDuring(1, async () => sameBytes(await client.get("big"), changed));
  const usual = await cost(alone);
  below(await cost(office.clients[0]), usual * 1.01);
  below(await cost(office.clients[2]), usual - 190 * KiB);
});

test("a neighbour that corrupts a block is caught before a byte is read, and then passed over", async () => {
  await using office = await Office.start(0);
  const file = place(office, "big", 2 * MiB);
  await using liar = new FalseHolder((block) => {
    const bytes = blockOf(file.content, block);
    if (block === 3) bytes[1_000] ^= 1;
    return bytes;
  });
  const client = await office.add({ peers: [liar.url] });
  const fd = await client.open("big");
  const { data } = await client.call("read", { fd, offset: 3 * BLOCK_BYTES + 999, length: 3 });
  sameBytes(data, blockOf(file.content, 3).subarray(999, 1_002));
  sameBytes(await client.readAll(fd), file.content);
  assert.equal((await client.call("peers", {})).counts.wrongBlocks, 1);
  const { reads } = liar;
  await place(office, "next", MiB).get(client);
  assert.equal(liar.reads, reads);
});

test("a neighbour that is silent, slow, short or gone never spoils a download", async () => {
  await using office = await Office.start(0);
  const file = place(office, "big", 8 * MiB);
  const over = new AbortController();
  let trickle = Promise.resolve();
  const faults: ConstructorParameters<typeof FalseHolder>[0][] = [
    () => new Promise(() => {}),
    (block) => (trickle = trickle.then(() => pause(1_500, over.signal))).then(() => blockOf(file.content, block)),
    (block) => blockOf(file.content, block).subarray(1),
    (block, connection) => {
      connection.close();
      return blockOf(file.content, block);
    },
  ];
  await Promise.all(faults.map(async (fault) => {
    await using holder = new FalseHolder(fault);
    const client = await office.add({ peers: [holder.url] });
    await file.get(client);
    assert(holder.reads > 0);
    below((await client.call("peers", {})).counts.bytesFetched, file.size / 2);
  })).finally(() => over.abort());
});

test("a neighbour that only waits for the same slow link is not given up", async () => {
  await using office = await Office.start(3, { link: { roundTrip: 40, rate: 8e6 }, binaryFrames: true });
  const file = place(office, "big", 4 * MiB);
  below(await office.copiesDuring(file.size, () => Promise.all(office.clients.map(file.get))), 1.5);
});

test("a proxy finds its server's files at its neighbours, and never those of another server", async () => {
  await using office = await Office.start(1, { name: "near" });
  await using other = await Office.start(0);
  const stranger = await other.add({ peers: office.urls });
  const colleague = await office.add();
  await place(office, "a.bin", 100 * KiB).get(office.clients[0]);
  const { hits } = await colleague.call("find", { pattern: "*.bin" });
  assert.deepEqual(hits.map(({ origin, holder, master }) => [origin, holder, master]), [[
    office.link.url,
    "near",
    false,
  ]]);
  assert.equal((await colleague.get("a.bin", { origin: hits[0].origin })).length, 100 * KiB);
  assert.deepEqual((await stranger.call("find", { pattern: "*.bin" })).hits, []);
});
