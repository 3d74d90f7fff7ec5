import assert from "node:assert/strict";
import { KiB, MiB } from "../../protocol/limits.ts";
import { formatSize } from "../../protocol/units.ts";
import { Proxy } from "../../proxy/proxy.ts";
import { descriptorsOf } from "../soak/descriptors.ts";
import { randomBytes } from "../support/data.ts";
import { sameBytes, until } from "../support/expect.ts";
import { formatTime, memoryOf, printTable, timed } from "./report.ts";
import { Site } from "./site.ts";

const COUNT = 1_000;
const SIZE = 4 * KiB;

/** A server with 1,000 push proxies, and a proxy with 1,000 clients. */
export async function benchScale() {
  await manyProxies();
  await manyClients();
}

/** The server is a process of its own. The proxies share this one, each with its own cache, connection and lease. */
async function manyProxies() {
  await using site = await Site.start();
  const { client: writer } = await site.proxy();
  const [old, fresh] = [randomBytes(SIZE, "old"), randomBytes(SIZE, "fresh")];
  let { version } = await writer.put("shared", old);

  await using running = new AsyncDisposableStack();
  const proxies: Proxy[] = [];
  running.defer(async () => void await Promise.all(proxies.map((proxy) => proxy.close())));
  const metric = (name: string) => metricOf(site.server.url, `larder_server_${name}`);
  const allLeased = () => until("all have a lease", () => proxies.every((proxy) => proxy.stats().leaseMs! > 0));
  const requests = () => proxies.reduce((sum, proxy) => sum + proxy.stats().requests, 0);
  const allRead = (content: Uint8Array) =>
    Promise.all(proxies.map(async (proxy) => {
      const client = proxy.connect({ readOnly: true, prefix: "" });
      const file = await client.open("shared");
      assert.equal(file.attributes.version, version);
      sameBytes(await file.read(0, 2 * SIZE), content);
      await client.disconnect();
    }));

  const steps = new Steps(site.server.pid);
  await steps.run("The proxies start, one by one, and get leases", async () => {
    while (proxies.length < COUNT) {
      const cacheDir = site.scratch.join(`cache-${proxies.length}`);
      proxies.push(await Proxy.open({ server: site.server.url, cacheDir, cacheSize: MiB, mode: "push" }));
    }
    await allLeased();
  });
  await steps.run("All read one cold file", () => allRead(old));
  await allLeased();
  const asked = requests();
  await steps.run("All read it again, with no request", () => allRead(old));
  assert.equal(requests(), asked);
  assert.equal(await metric("leases"), COUNT);
  const invalidations = await metric("invalidations_total");
  await steps.run("One write invalidates all", async () => ({ version } = await writer.put("shared", fresh)));
  assert.equal(await metric("invalidations_total") - invalidations, COUNT);
  assert.equal(await metric("leases_waited_out_total"), 0);
  await steps.run("All read the new version", () => allRead(fresh));
  assert.equal(await metric("proxies"), COUNT + 1);
  steps.print(`A server with ${COUNT} push proxies`);
}

async function manyClients() {
  await using site = await Site.start();
  const { process, client: observer, connect } = await site.proxy();
  const shared = randomBytes(SIZE, "shared");
  await (await site.proxy()).client.put("shared", shared);
  const contents = Array.from({ length: COUNT }, (_, index) => randomBytes(SIZE, index));

  const steps = new Steps(process.pid);
  const clients = await steps.run("The clients connect", () => Promise.all(contents.map(connect)));
  const all = <T>(work: (client: typeof observer, index: number) => Promise<T>) => Promise.all(clients.map(work));
  await steps.run("All read one cold file", () => all(async (client) => sameBytes(await client.get("shared"), shared)));
  const fds = await steps.run("Each opens a file of its own, and writes", () =>
    all(async (client, index) => {
      const fd = await client.open(`f${index}`, "create", { deferred: true });
      await client.write(fd, contents[index]);
      return fd;
    }));
  const { clients: connected, openFiles } = await observer.call("stats", {});
  assert.deepEqual({ connected, openFiles }, { connected: COUNT + 1, openFiles: COUNT });
  const closes = await steps.run("All close", () => all((client, index) => client.call("close", { fd: fds[index] })));
  assert.equal(new Set(closes.map(({ version }) => version)).size, COUNT);
  for (const [index, content] of contents.entries()) sameBytes(await Deno.readFile(`${site.root}/f${index}`), content);
  await steps.run("Each reads another's file", () =>
    all(async (client, index) => {
      const other = (index + 1) % COUNT;
      sameBytes(await client.get(`f${other}`), contents[other]);
    }));
  await steps.run("The clients leave", async () => {
    for (const client of clients) client[Symbol.dispose]();
    await until("they have gone", async () => (await observer.call("stats", {})).clients === 1);
  });
  steps.print(`A proxy with ${COUNT} clients`);
}

/** Times each step, and notes what one process holds after it. */
class Steps {
  #pid: number;
  #rows: (string | number)[][] = [];

  constructor(pid: number) {
    this.#pid = pid;
    this.#note("At the start", "");
  }

  async run<T>(name: string, work: () => Promise<T>) {
    let result!: T;
    this.#note(name, formatTime(await timed(async () => result = await work())));
    return result;
  }

  print(title: string) {
    printTable(title, ["Step", "Time for all", "Its memory", "Its descriptors"], this.#rows);
  }

  #note(name: string, time: string) {
    this.#rows.push([name, time, formatSize(memoryOf(this.#pid).now), descriptorsOf(this.#pid)]);
  }
}

async function metricOf(url: string, name: string) {
  const response = await fetch(new URL("/metrics", url.replace(/^ws/, "http")));
  return Number(new RegExp(`^${name} (\\d+)$`, "m").exec(await response.text())![1]);
}

if (import.meta.main) await benchScale();
