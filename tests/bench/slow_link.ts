import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { hashBytes } from "../../protocol/content.ts";
import { GiB, KiB, MiB } from "../../protocol/limits.ts";
import { formatSize } from "../../protocol/units.ts";
import { encode, randomBytes, spliced } from "../support/data.ts";
import { sameBytes, until } from "../support/expect.ts";
import { REFERENCE_LINK as link } from "../support/relay.ts";
import { formatTime, median, printTable, timed, verdict } from "./report.ts";
import { plantFile, Site } from "./site.ts";

const SIZE = 64 * MiB;
const LINK_LIMIT_MS = SIZE * 8_000 / link.rate;

/** Transfers on the reference link, each beside its target. */
export async function benchSlowLink() {
  const rows = [
    ...await smallInsert(),
    ...await bulk("base64", 1.5),
    ...await bulk("binary frames", 1.1),
    await firstByte(),
    ...await smallOpens(),
    await fiftyClients(),
    ...await smallFiles(),
  ];
  printTable("The reference link: 40 ms, 100 Mbit/s", ["Work", "Measured", "Target", ""], rows);
}

async function smallInsert() {
  await using site = await Site.start();
  const [here, there] = [await site.proxy({ link: {} }), await site.proxy({ link: {} })];
  const content = randomBytes(SIZE);
  await here.client.put("big", content);
  await there.client.get("big");
  here.relay.shape = there.relay.shape = link;
  const edited = spliced(content, SIZE / 2, 0, encode("four"));
  const { up } = await here.relay.count(() => here.client.put("big", edited));
  const { down } = await there.relay.count(async () => sameBytes(await there.client.get("big"), edited));
  return Object.entries({ up, down }).map((
    [way, bytes],
  ) => [`4-byte insert in 64 MiB, ${way}`, formatSize(bytes), "under 96 KiB", verdict(bytes < 96 * KiB)]);
}

async function bulk(encoding: string, bound: number) {
  await using site = await Site.start((root) => plantFile(root, "cold", SIZE));
  const { client } = await site.proxy({ link, flags: encoding === "base64" ? [] : ["--binary-frames"] });
  const hash = createHash("sha256");
  const read = await timed(async () => {
    for await (const piece of client.pieces(await client.open("cold"))) hash.update(piece);
  });
  assert.equal(hash.digest("hex"), hashBytes(Deno.readFileSync(`${site.root}/cold`)));
  const fd = await client.open("new", "create");
  await client.write(fd, randomBytes(SIZE));
  const upload = await timed(() => client.call("close", { fd }));
  return Object.entries({ "Cold read": read, "Upload (the close)": upload }).map(([work, ms]) => [
    `${work} of 64 MiB, ${encoding}`,
    `${formatTime(ms)}, ${(ms / LINK_LIMIT_MS).toFixed(2)} × the link's limit`,
    `${bound} × ${formatTime(LINK_LIMIT_MS)}`,
    verdict(ms <= bound * LINK_LIMIT_MS),
  ]);
}

async function firstByte() {
  await using site = await Site.start((root) => plantFile(root, "huge", GiB));
  const { client } = await site.proxy({ link });
  const ms = await timed(async () => client.call("read", { fd: await client.open("huge"), length: 1 }));
  const bound = 3 * link.roundTrip + 100;
  return ["First byte of a cold 1 GiB file, never hashed", formatTime(ms), formatTime(bound), verdict(ms <= bound)];
}

async function smallOpens() {
  const OPENS = 20;
  await using site = await Site.start(async (root) => {
    await plantFile(root, "bulk", SIZE);
    for (let index = 0; index < 2 * OPENS; index++) await plantFile(root, `small-${index}`, 4 * KiB);
  });
  const { client, connect, relay } = await site.proxy({ link });
  const other = await connect();
  const transfers = { download: () => client.get("bulk"), upload: () => client.put("new", randomBytes(SIZE)) };
  const rows = [];
  let next = 0;
  for (const [way, transfer] of Object.entries(transfers)) {
    const before = relay.up.bytes + relay.down.bytes;
    const transferring = transfer();
    await until("the transfer is under way", () => relay.up.bytes + relay.down.bytes > before + 4 * MiB);
    const times = [];
    while (times.length < OPENS) times.push(await timed(() => other.open(`small-${next++}`)));
    await transferring;
    const worst = Math.max(...times);
    const measured = `median ${formatTime(median(times))}, worst ${formatTime(worst)}`;
    rows.push([
      `A small open during a bulk ${way}`,
      measured,
      formatTime(4 * link.roundTrip),
      verdict(worst <= 4 * link.roundTrip),
    ]);
  }
  return rows;
}

async function fiftyClients() {
  const size = 8 * MiB;
  await using site = await Site.start((root) => plantFile(root, "shared", size));
  const { connect, relay } = await site.proxy({ link, flags: ["--binary-frames"] });
  const clients = await Promise.all(Array.from({ length: 50 }, connect));
  const { down } = await relay.count(() => Promise.all(clients.map((client) => client.get("shared"))));
  return [
    "50 clients open one cold 8 MiB file",
    `${(down / size).toFixed(3)} copies`,
    "1 copy",
    verdict(down < 1.01 * size),
  ];
}

async function smallFiles() {
  const FILES = 20;
  await using site = await Site.start(async (root) => {
    for (let index = 0; index < FILES; index++) await plantFile(root, `${index}`, 4 * KiB);
  });
  const { client } = await site.proxy({ link });
  const times = { "Cold open": [] as number[], "Warm open": [] as number[], "Close of a write": [] as number[] };
  for (let index = 0; index < FILES; index++) {
    let fd = 0;
    times["Cold open"].push(await timed(() => client.open(`${index}`)));
    times["Warm open"].push(await timed(async () => fd = await client.open(`${index}`, "write")));
    await client.write(fd, randomBytes(4 * KiB, index));
    times["Close of a write"].push(await timed(() => client.call("close", { fd })));
  }
  return Object.entries(times).map(([work, each]) => [
    `${work}, 4 KiB`,
    `median ${formatTime(median(each))}`,
    "1 round trip",
    verdict(Math.round(median(each) / link.roundTrip) === 1),
  ]);
}

if (import.meta.main) await benchSlowLink();
