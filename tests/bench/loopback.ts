import assert from "node:assert/strict";
import { dirname, join } from "node:path";
import { pause } from "../../protocol/clock.ts";
import { GiB, KiB, MiB } from "../../protocol/limits.ts";
import { formatSize } from "../../protocol/units.ts";
import { randomBytes, randomInts } from "../support/data.ts";
import { launch, Process, PROJECT } from "../support/process.ts";
import type { RpcClient } from "../support/rpc_client.ts";
import { receiveBareStream } from "./bare_stream.ts";
import { formatTime, median, memoryOf, printTable, timed, verdict } from "./report.ts";
import { plantFile, Site } from "./site.ts";

const RATE_ROUNDS = 5;
const OPEN_ROUNDS = 7;

/** Speed and memory with no link in the way, each beside its peer from the same run. */
export async function benchLoopback() {
  const rows = [
    await coldRate("growing"),
    await coldRate("full"),
    ...await throughTwoProxies(),
    ...await manyFiles(),
    ...await hugeFile(),
  ];
  printTable("Plain loopback", ["Work", "Measured", "Target", ""], rows);
}

/** Opens a cold file, and waits until the proxy has all of it and has verified it. Returns how long the open took. */
async function bring(client: RpcClient, path: string, size: number) {
  const received = async () => (await client.call("stats", {})).bytesReceived;
  const target = await received() + size * 4 / 3;
  let fd = 0;
  const open = await timed(async () => fd = await client.open(path));
  while (await received() < target) await pause(20);
  await client.call("read", { fd, offset: size - 1, length: 1 });
  await client.call("close", { fd });
  return open;
}

/**
 * A growing cache needs memory for new pages, which a virtual machine may first have to get from its host. A full one
 * reuses the pages of what it evicts. Writing the same bytes to a plain file shows how much of the time that is.
 */
async function coldRate(cache: "growing" | "full") {
  const size = 512 * MiB;
  await using site = await Site.start(async (root) => {
    for (let round = 0; round <= RATE_ROUNDS; round++) await plantFile(root, `cold-${round}`, size);
  });
  await using bare = await launch([], {
    program: [Deno.execPath(), "run", "-A", `${PROJECT}tests/bench/bare_stream.ts`],
  });
  const { client } = await site.proxy({ flags: ["--cache-size", cache === "full" ? "600MiB" : "4GiB"] });
  await bring(client, "cold-0", size);
  const times = { ours: [] as number[], stream: [] as number[], file: [] as number[] };
  for (let round = 1; round <= RATE_ROUNDS; round++) {
    await new Deno.Command("sync").output();
    times.stream.push(await timed(() => receiveBareStream(bare.url, size)));
    times.ours.push(await timed(() => bring(client, `cold-${round}`, size)));
    await new Deno.Command("sync").output();
    const plain = site.scratch.join(`plain-${cache === "full" ? "" : round}`);
    times.file.push(await timed(() => overwrite(plain, size)));
  }
  const [ours, stream, file] = Object.values(times).map((each) => `${formatSize(size * 1_000 / median(each))}/s`);
  const share = median(times.stream) / median(times.ours);
  return [
    `Cold read of 512 MiB, server to proxy, into a ${cache} cache`,
    `${ours} against ${stream} bare: ${share.toFixed(2)}; a plain file takes ${file}`,
    "0.5 of a bare base64 stream",
    verdict(share >= 0.5),
  ];
}

async function overwrite(path: string, size: number) {
  const chunk = randomBytes(256 * KiB);
  using file = await Deno.create(path);
  for (let written = 0; written < size;) written += file.writeSync(chunk);
}

async function throughTwoProxies() {
  await using site = await Site.start();
  const [here, there] = [await site.proxy(), await site.proxy()];
  await plantFile(site.scratch.path, "huge", GiB);
  const node = await new Deno.Command("node", { args: ["-p", "process.execPath"] }).output();
  const headers = join(dirname(new TextDecoder().decode(node.stdout).trim()), "../include/node");
  const rows = [];
  for (const [work, source] of [["Node's headers", headers], ["A 1 GiB file", site.scratch.join("huge")]]) {
    const copy = site.scratch.join(`copy-${rows.length}`);
    const put = await repl(here.process.url, `put ${JSON.stringify(source)} /${rows.length}`);
    const get = await repl(there.process.url, `get /${rows.length} ${JSON.stringify(copy)}`);
    assert.ok((await new Deno.Command("diff", { args: ["-r", source, copy] }).output()).success, `${work} differs`);
    const peaks = [site.server, here.process, there.process].map(({ pid }) => memoryOf(pid).peak);
    const peak = Math.max(...peaks, put.peak, get.peak);
    const measured = `in ${formatTime(put.ms)}, out ${formatTime(get.ms)}; largest process ${formatSize(peak)}`;
    rows.push([
      `${work}, in by one proxy and out by another`,
      measured,
      "identical; 300 MiB",
      verdict(peak < 300 * MiB),
    ]);
  }
  return rows;
}

async function repl(proxy: string, command: string) {
  const process = new Process(["repl", "--proxy", proxy, "-c", command]);
  let peak = 0;
  const sampling = setInterval(() => {
    try {
      peak = memoryOf(process.pid).peak;
    } catch {
      // It has just exited.
    }
  }, 20);
  const ms = await timed(async () => assert.equal((await process.exited).code, 0, process.stderr));
  clearInterval(sampling);
  return { ms, peak };
}

async function manyFiles() {
  const counts = [10_000, 100_000];
  const pathOf = (index: number) => `d${Math.floor(index / 500)}/f${index}`;
  await using site = await Site.start(async (root) => {
    for (let index = 0; index < counts[1]; index++) {
      if (index % 500 === 0) await Deno.mkdir(join(root, dirname(pathOf(index))));
      Deno.writeFileSync(join(root, pathOf(index)), randomBytes(KiB, index));
    }
  });
  const proxies = [];
  for (const count of counts) {
    const proxy = await site.proxy();
    let next = 0;
    await Promise.all(Array.from({ length: 16 }, async () => {
      while (next < count) await proxy.client.call("close", { fd: await proxy.client.open(pathOf(next++)) });
    }));
    assert.equal((await proxy.client.call("stats", {})).cache.entries, count);
    proxies.push({ ...proxy, count, times: [] as number[] });
  }
  const random = randomInts(1);
  for (let round = 0; round < 5_000; round++) {
    for (const { client, count, times } of proxies) {
      let fd = 0;
      times.push(await timed(async () => fd = await client.open(pathOf(random(count)))));
      await client.call("close", { fd });
    }
  }
  const work = "100,000 cached files against 10,000";
  return [
    ratio(`${work}: warm open`, proxies.map(({ times }) => median(times)), formatTime),
    ratio(`${work}: proxy's memory`, proxies.map(({ process }) => memoryOf(process.pid).now), formatSize),
  ];
}

async function hugeFile() {
  const [opens, peaks]: number[][] = [[], []];
  for (const size of [GiB, 10 * GiB]) {
    await using site = await Site.start((root) => plantFile(root, "huge", size));
    const times = [];
    for (let round = 0; round < OPEN_ROUNDS; round++) {
      const { client, process } = await site.proxy({ flags: ["--cache-size", "1MiB"] });
      times.push(await timed(() => client.open("huge")));
      await process.stop();
    }
    const { client, process } = await site.proxy({ flags: ["--cache-size", "11GiB"] });
    await bring(client, "huge", size);
    opens.push(median(times));
    peaks.push(Math.max(memoryOf(process.pid).peak, memoryOf(site.server.pid).peak));
  }
  const work = "A 10 GiB file against 1 GiB";
  return [ratio(`${work}: cold open`, opens, formatTime), ratio(`${work}: peak memory`, peaks, formatSize)];
}

function ratio(work: string, [small, large]: number[], format: (value: number) => string) {
  const measured = `${format(large)} against ${format(small)}: ${(large / small).toFixed(2)} ×`;
  return [work, measured, "1.5 ×", verdict(large <= 1.5 * small)];
}

if (import.meta.main) await benchLoopback();
