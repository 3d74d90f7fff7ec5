import { pause } from "../../protocol/clock.ts";
import { MiB } from "../../protocol/limits.ts";
import type { Mode } from "../../protocol/schemas.ts";
import { formatDuration, formatSize } from "../../protocol/units.ts";
import { hasNeighbours, Peers } from "../mesh/peers.ts";
import { randomInts } from "../support/data.ts";
import { launch } from "../support/process.ts";
import { REFERENCE_LINK, Relay } from "../support/relay.ts";
import { RpcClient } from "../support/rpc_client.ts";
import { formatTime, printTable, timed, verdict } from "./report.ts";
import { plantFile, Site } from "./site.ts";

const SIZE = 16 * MiB;
const PROXIES = 5;
const MEMBERS = 10;
const FILES_EACH = 2;
const TTRS = [500, 2_000, 30_000];
/** Each step is one find and one open. Every tenth also changes a file. */
const STEPS = 200;
const STEP_MS = 50;

export async function benchMesh() {
  printTable(
    `${PROXIES} proxies in a line read one cold ${formatSize(SIZE)} file over one 100 Mbit/s, 40 ms link`,
    ["Proxies", "Order", "Over the link", "Copies", "Time", "Target", "Verdict"],
    [...await sharedFetch({ linked: true }), ...await sharedFetch({ linked: false })],
  );
  const rows = [];
  for (const ttr of TTRS) for (const mode of ["push", "pull"] as const) rows.push(await freshness(mode, ttr));
  printTable(
    `Push against pull in a ring of ${MEMBERS}: ${STEPS} finds and opens, ${STEPS / 10} changes`,
    ["Time-to-refresh", "Mode", "Flooded", "With origins", "Messages", "Hits on copies", "Stale"],
    rows,
  );
}

async function sharedFetch({ linked }: { linked: boolean }) {
  await using site = await Site.start((root) =>
    Promise.all(["at once", "in turn"].map((name) => plantFile(root, name, SIZE)))
  );
  await using resources = new AsyncDisposableStack();
  const link = resources.use(await Relay.start(site.server.url, REFERENCE_LINK));
  const clients: RpcClient[] = [];
  let neighbour: string[] = [];
  for (let index = 0; index < PROXIES; index++) {
    const flags = ["--server", link.url, "--cache-dir", site.scratch.join(`cache-${index}`), "--binary-frames"];
    const { url } = resources.use(await launch(["proxy", ...flags, ...neighbour]));
    clients.push(resources.use(await RpcClient.connect(url)));
    await clients[index].call("stat", { path: "" });
    await hasNeighbours(clients[index], neighbour.length / 2);
    if (linked) neighbour = ["--peer", url];
  }
  const row = async (order: string, target: number, work: () => Promise<unknown>) => {
    let ms = 0;
    const { down } = await link.count(async () => ms = await timed(work));
    const figures = [linked ? "linked" : "alone", order, formatSize(down), (down / SIZE).toFixed(3), formatTime(ms)];
    return [...figures, ...linked ? [target, verdict(down / SIZE <= target)] : ["", ""]];
  };
  return [
    await row("at once", 1.5, () => Promise.all(clients.map((client) => client.get("at once")))),
    await row("in turn", 1.05, async () => {
      for (const client of clients) await client.get("in turn");
    }),
  ];
}

/** A hit is stale if a newer version's close had returned before the find began. Every run takes the same steps. */
async function freshness(mode: Mode, ttr: number) {
  await using peers = await Peers.start("ring", MEMBERS, { mode, ttr });
  const files = peers.all.flatMap((peer, index) =>
    Array.from(
      { length: FILES_EACH },
      (_, at) => ({ peer, origin: `p${index}`, path: `${index}-${at}.txt`, version: 0 }),
    )
  );
  const change = async (file: typeof files[number]) => {
    file.version = (await file.peer.client.put(file.path, `after ${file.version}`)).version;
  };
  for (const file of files) await change(file);
  for (const { client } of peers.all) await Promise.all(files.map(({ path, origin }) => client.get(path, { origin })));
  const messages = async () => {
    const counts = await peers.counts();
    const total = (key: keyof typeof counts[number]) => counts.reduce((sum, each) => sum + each[key], 0);
    return { flooded: total("invalidationsSent"), direct: 2 * total("originRequests") };
  };
  const before = await messages();
  const random = randomInts(1);
  let [hits, stale] = [0, 0];
  const started = performance.now();
  for (let step = 0; step < STEPS; step++) {
    await pause(started + step * STEP_MS - performance.now());
    if (step % 10 === 0) await change(files[random(files.length)]);
    const { client } = peers.all[random(MEMBERS)];
    const { path, origin, version } = files[random(files.length)];
    const copies = (await client.call("find", { pattern: path })).hits.filter(({ master }) => !master);
    hits += copies.length;
    stale += copies.filter((hit) => hit.version !== version).length;
    await client.get(path, { origin });
  }
  const after = await messages();
  const [flooded, direct] = [after.flooded - before.flooded, after.direct - before.direct];
  return [formatDuration(ttr), mode, flooded, direct, flooded + direct, hits, `${(100 * stale / hits).toFixed(1)}%`];
}

if (import.meta.main) await benchMesh();
