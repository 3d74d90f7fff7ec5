import { channel } from "node:diagnostics_channel";
import { hashBytes } from "../../protocol/content.ts";
import { KiB, MiB } from "../../protocol/limits.ts";
import { dial } from "../../protocol/rpc/dial.ts";
import { HOLDER_METHODS, SERVER_METHODS } from "../../protocol/server_methods.ts";
import { formatSize } from "../../protocol/units.ts";
import { randomBytes } from "../support/data.ts";
import { AUTHOR, Cluster, put, stage } from "../system/cluster/cluster.ts";
import { median, printTable, timed } from "./report.ts";

const WARM_UP_MS = 2_000;
const MEASURED_MS = 5_000;
const ROUNDS = 3;
const BIG_BYTES = 256 * MiB;
const PIECE_BYTES = 256 * KiB;
/** Calls over which statements are counted, enough to make those of the store's upkeep a small share. */
const CALLS = 200;
const DIRECTORIES = 50;
const FILES_EACH = 100;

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

/** Needs the services of `tests/support/services.sh`. */
export async function benchCluster() {
  await commitRates();
  await bigFile();
  await statements();
  await footprint();
}

async function commitRates() {
  await using cluster = await Cluster.create();
  const urls = (await Promise.all([1, 2, 3].map(() => cluster.launchServer()))).map(({ url }) => url);
  const summary = (rates: number[]) => `${median(rates)} (${Math.min(...rates)}–${Math.max(...rates)})`;
  const rows = [];
  for (const load of LOADS) {
    const [one, three]: number[][] = [[], []];
    for (let round = 0; round < ROUNDS; round++) {
      one.push(await commitsPerSecond(urls.slice(0, 1), load));
      three.push(await commitsPerSecond(urls, load));
    }
    rows.push([load.name, summary(one), summary(three)]);
  }
  printTable(
    `Commits per second: the median and range of ${ROUNDS} rounds`,
    ["Load", "One server", "Three servers"],
    rows,
  );
}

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
      await servers[writer % servers.length].call("store.commit", {
        upload: crypto.randomUUID(),
        path: `file-${writer}`,
        size,
        hash: hashBytes(data),
        parts: size > 0 ? [{ offset: 0, data }] : [],
        base: 0,
      });
      const elapsed = performance.now() - start;
      if (elapsed >= 0 && elapsed < MEASURED_MS) commits++;
    }
  }));
  clearInterval(timer);
  await heartbeat(false);
  return Math.round(commits / MEASURED_MS * 1_000);
}

async function bigFile() {
  await using cluster = await Cluster.create();
  const store = await cluster.open();
  const commit = stage(store, randomBytes(BIG_BYTES));
  const written = await timed(() => store.commit("big", commit));
  const read = await timed(async () => {
    using content = (await store.open("big")).content!;
    for (let offset = 0; offset < BIG_BYTES; offset += PIECE_BYTES) await content.read(offset, PIECE_BYTES);
  });
  printTable(
    `A file of ${formatSize(BIG_BYTES)} between a server and S3, in MiB/s`,
    ["Written", "Read"],
    [[written, read].map((ms) => Math.round(BIG_BYTES / MiB / ms * 1_000))],
  );
}

/** Both servers are in this process, where the driver reports every statement, BEGIN and COMMIT included. */
async function statements() {
  await using cluster = await Cluster.create();
  const [store, other] = [await cluster.open(), await cluster.open()];
  for (const path of ["a", "a/b", "a/b/c"]) await store.mkdir(path, AUTHOR);
  const sent = channel("tracing:postgres:query:start");
  const row = async (name: string, call: (path: string) => Promise<unknown>) => {
    let count = 0;
    const note = () => void count++;
    sent.subscribe(note);
    for (let index = 0; index < CALLS; index++) await call(`a/b/c/${index}`);
    sent.unsubscribe(note);
    return [name, (count / CALLS).toFixed(1)];
  };
  const close = async (path: string) => {
    const commit = stage(store, crypto.randomUUID());
    await store.committed(commit.upload);
    await store.commit(path, commit);
    await store.coordinator.announce([{ path, tree: true }]);
  };
  const rows = [
    await row("Commit of a new file", close),
    await row("Commit over a file", close),
    await row("Open", async (path) => (await store.open(path)).content![Symbol.dispose]()),
    await row("Page of a listing", () => store.list("a/b/c", { limit: CALLS })),
  ];
  await other.coordinator.cover(3_600_000);
  rows.push(await row("Commit over a file, with leases on another server", close));
  printTable("SQL statements for each call, one call at a time", ["Call", "Statements"], rows);
}

async function footprint() {
  await using cluster = await Cluster.create();
  const store = await cluster.open();
  const [{ start }] = await cluster.sql`select pg_current_wal_insert_lsn()::text as start`;
  await Promise.all(Array.from({ length: DIRECTORIES }, async (_, directory) => {
    await store.mkdir(`${directory}`, AUTHOR);
    for (let file = 0; file < FILES_EACH; file++) {
      const name = crypto.randomUUID().slice(0, 20);
      await put(store, `${directory}/${name}`, name);
    }
  }));
  const files = DIRECTORIES * FILES_EACH;
  const [{ wal }] = await cluster.sql`select pg_current_wal_insert_lsn() - ${start}::text::pg_lsn as wal`;
  const tables = await cluster.sql`
    select name, pg_relation_size('larder.' || name) as rows, pg_indexes_size('larder.' || name) as indexes
    from unnest(array['nodes', 'versions', 'pieces', 'objects', 'receipts']) name`;
  const each = (bytes: string) => Math.round(Number(bytes) / files);
  printTable(
    `Bytes in PostgreSQL for each of ${files} new, small files with names of 20 bytes`,
    ["Table", "Rows", "Indexes"],
    [...tables.map(({ name, rows, indexes }) => [name, each(rows), each(indexes)]), ["Write-ahead log", each(wal), ""]],
  );
}

if (import.meta.main) await benchCluster();
