// Commits per second with one and with three servers, and the speed of a big file. Run: deno task bench:cluster
import { cpus } from "node:os";
import { hashBytes } from "../../protocol/content.ts";
import { KiB, MiB } from "../../protocol/limits.ts";
import { dial } from "../../protocol/rpc/dial.ts";
import { HOLDER_METHODS, SERVER_METHODS } from "../../protocol/server_methods.ts";
import { randomBytes } from "../support/data.ts";
import { Cluster, stage } from "../system/cluster/cluster.ts";

const WARM_UP_MS = 2_000;
const MEASURED_MS = 5_000;
const ROUNDS = 3;
const BIG_BYTES = 256 * MiB;

interface Load {
  name: string;
  writers: number;
  /** New bytes need an object in S3. An empty file shows what PostgreSQL and the servers cost alone. */
  size: number;
  /** Whether every server gives leases, so that each commit waits for the others. */
  push?: boolean;
}

const LOADS: Load[] = [
  { name: "4 KiB, 1 writer", writers: 1, size: 4 * KiB },
  { name: "4 KiB, 24 writers", writers: 24, size: 4 * KiB },
  { name: "4 KiB, 24 writers, leases on every server", writers: 24, size: 4 * KiB, push: true },
  { name: "Empty, 24 writers", writers: 24, size: 0 },
];

/** Speaks to a server as a proxy does, so that no proxy takes processor time from what is measured. */
async function attach(url: string, held: DisposableStack) {
  const connection = held.adopt(await dial(url, {}), (connection) => connection.close());
  connection.serve(HOLDER_METHODS, { "holder.invalidate": () => ({}) });
  const server = connection.remote(SERVER_METHODS);
  await server.call("store.attach", { proxy: crypto.randomUUID() });
  return server;
}

/** Each writer replaces a file of its own, one commit after another. */
async function commitsPerSecond(urls: string[], { writers, size, push }: Load) {
  using held = new DisposableStack();
  const servers = await Promise.all(urls.map((url) => attach(url, held)));
  const heartbeat = (lease: boolean) => Promise.all(servers.map((server) => server.call("store.heartbeat", { lease })));
  const renew = async () => {
    if ((await heartbeat(true)).some(({ lease }) => lease === 0)) throw new Error("a server gave no lease");
  };
  if (push) await renew();
  const timer = push ? setInterval(renew, 1_000) : undefined;
  const start = performance.now() + WARM_UP_MS;
  let commits = 0;
  await Promise.all(Array.from({ length: writers }, async (_, writer) => {
    while (performance.now() < start + MEASURED_MS) {
      const data = crypto.getRandomValues(new Uint8Array(size));
      const parts = size > 0 ? [{ offset: 0, data }] : [];
      const commit = {
        upload: crypto.randomUUID(),
        path: `file-${writer}`,
        size,
        hash: hashBytes(data),
        parts,
        base: 0,
      };
      await servers[writer % servers.length].call("store.commit", commit);
      const elapsed = performance.now() - start;
      if (elapsed >= 0 && elapsed < MEASURED_MS) commits++;
    }
  }));
  clearInterval(timer);
  await heartbeat(false);
  return commits / MEASURED_MS * 1_000;
}

function summary(rates: number[]) {
  const sorted = rates.map(Math.round).sort((a, b) => a - b);
  return `${sorted[sorted.length >> 1]} (${sorted[0]}–${sorted.at(-1)})`;
}

async function measureCommits() {
  await using cluster = await Cluster.create();
  const urls = (await Promise.all([1, 2, 3].map(() => cluster.launchServer()))).map(({ url }) => url);
  console.log("| Commits per second | One server | Three servers |\n| --- | --- | --- |");
  for (const load of LOADS) {
    const [one, three]: number[][] = [[], []];
    for (let round = 0; round < ROUNDS; round++) {
      one.push(await commitsPerSecond(urls.slice(0, 1), load));
      three.push(await commitsPerSecond(urls, load));
    }
    console.log(`| ${load.name} | ${summary(one)} | ${summary(three)} |`);
  }
}

async function measureBigFile() {
  await using cluster = await Cluster.create();
  const store = await cluster.open();
  const speed = async (work: () => Promise<unknown>) => {
    const start = performance.now();
    await work();
    return `${Math.round(BIG_BYTES / MiB / (performance.now() - start) * 1_000)} MiB/s`;
  };
  const commit = stage(store, randomBytes(BIG_BYTES));
  const written = await speed(() => store.commit("big", commit));
  const read = await speed(async () => {
    using content = (await store.open("big")).content!;
    for (let offset = 0; offset < BIG_BYTES; offset += 256 * KiB) await content.read(offset, 256 * KiB);
  });
  console.log(`\nA file of ${BIG_BYTES / MiB} MiB, between a server and S3: ${written} in, ${read} out.`);
}

console.log(`${cpus().length} × ${cpus()[0].model}; the median and range of ${ROUNDS} rounds\n`);
await measureCommits();
await measureBigFile();
