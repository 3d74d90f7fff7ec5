import { pause } from "../../protocol/clock.ts";
import { KiB } from "../../protocol/limits.ts";
import { randomBytes, randomInts } from "../support/data.ts";
import { until } from "../support/expect.ts";
import { REFERENCE_LINK as link } from "../support/relay.ts";
import type { RpcClient } from "../support/rpc_client.ts";
import { formatTime, median, printTable, quantile, timed, verdict } from "./report.ts";
import { Site } from "./site.ts";

const FILES = 100;
const OPENS = 2_000;
const OPEN_EVERY_MS = 5;
const OPENS_PER_WRITE = 40;
/** The server's default. */
const LEASE = 5_000;
const OUTSIDE_EDITS = 30;

const SETTINGS = [["check"], ["push"], ["pull", "--ttr", "1s"], ["pull", "--ttr", "30s"]];

/** What each freshness mode costs and risks on one workload, and how long push takes when things go wrong. */
export async function benchFreshness() {
  const rows = [];
  for (const setting of SETTINGS) rows.push([setting.join(" "), ...await workload(["--mode", ...setting])]);
  printTable(
    `Freshness: ${OPENS} opens of ${FILES} cached files, with another proxy's write after every ${OPENS_PER_WRITE}`,
    ["Mode", "Messages", "Open, median", "Open, mean", "Open, 99th", "Stale opens", "Writer's close, median"],
    rows,
  );
  printTable("Push's bounds", ["Case", "Measured", "Target", ""], [...await silentProxy(), await outsideEdit()]);
}

/** Opens and writes keep to one timetable whatever they take, so every mode meets the same load. */
async function workload(flags: string[]) {
  await using site = await Site.start();
  const [{ client: writer }, { client: reader }] = [await site.proxy({ link }), await site.proxy({ link, flags })];
  const acknowledged = await Promise.all(Array.from({ length: FILES }, async (_, file) => {
    const { version } = await writer.put(`f${file}`, randomBytes(4 * KiB, file));
    await reader.get(`f${file}`);
    return version;
  }));
  const [opens, closes]: number[][] = [[], []];
  let stale = 0;
  const open = async (file: number) => {
    const [due, started] = [acknowledged[file], performance.now()];
    const { fd, version } = await reader.call("open", { path: `f${file}` });
    opens.push(performance.now() - started);
    if (version < due) stale++;
    await reader.call("close", { fd });
  };
  const write = async (file: number, turn: number) => {
    const fd = await writer.open(`f${file}`, "write", { truncate: true });
    await writer.write(fd, randomBytes(4 * KiB, `turn ${turn}`));
    closes.push(await timed(async () => acknowledged[file] = (await writer.call("close", { fd })).version));
  };
  const random = randomInts(1);
  const work = [];
  const [before, started] = [await messagesOf(reader), performance.now()];
  for (let turn = 0; turn < OPENS; turn++) {
    await pause(started + turn * OPEN_EVERY_MS - performance.now());
    work.push(open(random(FILES)));
    if (turn % OPENS_PER_WRITE === 0) work.push(write(random(FILES), turn));
  }
  await Promise.all(work);
  const mean = opens.reduce((sum, ms) => sum + ms) / OPENS;
  return [
    await messagesOf(reader) - before,
    ...[median(opens), mean, quantile(opens, 0.99)].map(formatTime),
    `${(100 * stale / OPENS).toFixed(1)}%`,
    formatTime(median(closes)),
  ];
}

async function messagesOf(client: RpcClient) {
  const { messagesSent, messagesReceived } = await client.call("stats", {});
  return messagesSent + messagesReceived;
}

async function silentProxy() {
  await using site = await Site.start();
  const [{ client: writer }, holder] = [await site.proxy(), await site.proxy({ link, flags: ["--mode", "push"] })];
  for (const path of ["first", "second"]) {
    await writer.put(path, "old");
    await holder.client.get(path);
  }
  // The worst moment to fall silent is just after a renewal.
  await until("a renewal", async () => (await holder.client.call("stats", {})).leaseMs! > 0.97 * LEASE);
  holder.relay.silence();
  const first = await timed(() => writer.put("first", "new"));
  const second = await timed(() => writer.put("second", "new"));
  // A close takes time of its own, which is no part of the delay.
  const delay = first - second;
  return [
    ["A silent proxy delays a close by", formatTime(delay), `one lease, ${formatTime(LEASE)}`, verdict(delay <= LEASE)],
    ["The next close of a file that it held", formatTime(second), "no wait", verdict(second < LEASE / 10)],
  ];
}

async function outsideEdit() {
  await using site = await Site.start();
  const { client } = await site.proxy({ link, flags: ["--mode", "push"] });
  await client.put("f", "old");
  const times = [];
  for (let edit = 0; edit < OUTSIDE_EDITS; edit++) {
    await pause(100);
    await Deno.writeTextFile(`${site.root}/f`, `edit ${edit}`);
    times.push(await timed(() => until("it is read", async () => await client.text("f") === `edit ${edit}`)));
  }
  const worst = Math.max(...times);
  const measured = `median ${formatTime(median(times))}, worst ${formatTime(worst)}`;
  return ["An outside edit, until a push proxy reads it", measured, formatTime(1_000), verdict(worst <= 1_000)];
}

if (import.meta.main) await benchFreshness();
