import assert from "node:assert/strict";
import { pause } from "../../../protocol/clock.ts";
import { errnoOf } from "../../../protocol/errors.ts";
import { startServer } from "../../../server/start.ts";
import { checkClusterStore } from "../../../server/store/cluster/check.ts";
import { decode } from "../../support/data.ts";
import { until } from "../../support/expect.ts";
import { launch } from "../../support/process.ts";
import { Relay } from "../../support/relay.ts";
import { Rig } from "../../support/rig.ts";
import { RpcClient } from "../../support/rpc_client.ts";
import { scratch } from "../../support/scratch.ts";
import { test } from "../../support/test.ts";
import { Cluster, crashPostgres, versionsOf } from "./cluster.ts";

const LEASE_MS = 1_000;

/** Three server processes, each at an address that stays when it is killed and started again. */
async function deploy() {
  const parts = new AsyncDisposableStack();
  const caches = parts.use(scratch());
  const cluster = parts.use(await Cluster.create());
  const start = () => cluster.launchServer(["--lease", `${LEASE_MS}ms`], { TMPDIR: caches.path });
  const servers = await Promise.all([start(), start(), start()]);
  const addresses = await Promise.all(servers.map(async ({ url }) => parts.use(await Relay.start(url))));
  return {
    cluster,
    servers,
    async kill(index: number) {
      addresses[index].refusing = true;
      await servers[index].stop("SIGKILL");
    },
    async revive(index: number) {
      servers[index] = await start();
      addresses[index].retarget(servers[index].url);
      addresses[index].restore();
    },
    /** A client of a new proxy process that prefers the server `first`. */
    async client(mode: string, first: number) {
      const order = [0, 1, 2].flatMap((step) => ["--server", addresses[(first + step) % 3].url]);
      const flags = ["--mode", mode, "--timeout", "3s", "--cache-dir", caches.join(crypto.randomUUID())];
      return parts.use(await RpcClient.connect(parts.use(await launch(["proxy", ...order, ...flags])).url));
    },
    [Symbol.asyncDispose]: () => parts.disposeAsync(),
  };
}

/** An outage may fail a call, but only as an outage. */
function unlessAway(error: unknown) {
  if (errnoOf(error) !== "EHOSTUNREACH") throw error;
  return pause(20).then(() => undefined);
}

test("killing servers and crashing PostgreSQL under load loses no acknowledged close and gives no stale open", async () => {
  await using site = await deploy();
  const places = [["push", 0], ["push", 1], ["push", 2], ["check", 0], ["check", 1]] as const;
  const clients = await Promise.all(places.map(([mode, first]) => site.client(mode, first)));
  // Each file has one writer, which writes rising numbers.
  const files = clients.map((writer, index) => ({ path: `file-${index}`, writer, latest: 0, closes: new Map() }));
  for (const { writer, path } of files) await writer.put(path, "0");
  const opens = clients.map(() => 0);
  let isRunning = true;

  const read = async (reader: number, file: typeof files[number]) => {
    const acknowledged = file.latest;
    const seen = await clients[reader].text(file.path).catch(unlessAway);
    if (seen === undefined) return;
    assert.ok(Number(seen) >= acknowledged, `proxy ${reader} opened ${seen} of ${file.path} after ${acknowledged}`);
    opens[reader]++;
  };
  const writing = files.map(async (file) => {
    for (let number = 1; isRunning; number++) {
      const closed = await file.writer.put(file.path, `${number}`).catch(unlessAway);
      if (!closed) continue;
      file.latest = number;
      file.closes.set(closed.version, `${number}`);
      await Promise.all(clients.map((_, reader) => read(reader, file)));
    }
  });
  // These keep the copies warm, and go on reading while the writers wait.
  const reading = clients.map(async (_, reader) => {
    while (isRunning) for (const file of files) await read(reader, file);
  });

  const progress = async () => {
    const [closes, opened] = [files.map(({ closes }) => closes.size), [...opens]];
    await until(
      "every proxy has written and read again",
      () =>
        !isRunning ||
        files.every((file, index) => file.closes.size > closes[index] + 3 && opens[index] > opened[index]),
    );
  };
  const faults = (async () => {
    await progress();
    for (const index of [0, 1, 2]) {
      await site.kill(index);
      await progress();
      await site.revive(index);
    }
    await crashPostgres();
    await progress();
    // This outage outlasts every lease, and leaves one server.
    await crashPostgres(() => Promise.all([site.kill(0), site.kill(1), pause(2 * LEASE_MS)]));
    await progress();
    await Promise.all([site.revive(0), site.revive(1)]);
    site.servers[2].signal("SIGSTOP");
    await progress();
    site.servers[2].signal("SIGCONT");
    await progress();
  })();
  const tasks = [faults, ...writing, ...reading].map((task) => task.finally(() => isRunning = false));
  await Promise.allSettled(tasks);
  await Promise.all(tasks);

  const store = await site.cluster.open();
  for (const { path, closes } of files) {
    const stored = new Map<number, string>();
    for (const version of await versionsOf(store, path)) {
      using content = await store.openVersion(version);
      stored.set(version, decode(await content.read(0, content.size)));
    }
    for (const [version, number] of closes) assert.equal(stored.get(version), number, `a close of ${path} was lost`);
    assert.equal(new Set(stored.values()).size, stored.size, `a close of ${path} was applied twice`);
  }
  assert.deepEqual((await checkClusterStore(site.cluster.options, { repair: false })).problems, []);
});

test("a close whose server is killed as it commits is answered by another, and applied once", async () => {
  await using site = await deploy();
  const [writer, reader] = await Promise.all([site.client("check", 0), site.client("push", 2)]);
  const first = await writer.put("a", "old");
  await until("the reader trusts its copy", async () => await reader.requestsDuring(() => reader.text("a")) === 0);
  const held = await site.cluster.holdNextCommit();
  const closing = writer.put("a", "new");
  await held.reached();
  await site.kill(0);
  await held.release();
  const { version, overwrote } = await closing;
  assert.equal(await reader.text("a"), "new");
  assert.deepEqual([await versionsOf(await site.cluster.open(), "a"), overwrote], [
    [version, first.version],
    undefined,
  ]);
});

test("the proxy of a server that alone loses PostgreSQL gives no stale open, and moves to another", async () => {
  await using cluster = await Cluster.create();
  const { relay, url } = await cluster.relayed();
  await using cut = await startServer({ ...cluster.options, store: url, lease: LEASE_MS });
  await using rig = await Rig.start(cluster.options);
  const [writer, reader] = [await rig.client(), await rig.client({ mode: "push", server: [cut.url, rig.server.url] })];
  await writer.put("a", "old");
  await until("the reader trusts its copy", async () => await reader.requestsDuring(() => reader.text("a")) === 0);
  relay.refusing = true;
  relay.cut();
  await writer.put("a", "new");
  assert.equal(await reader.text("a"), "new");
});
