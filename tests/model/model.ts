import assert from "node:assert/strict";
import * as fc from "fast-check";
import { KiB, MiB } from "../../protocol/limits.ts";
import { joinPath } from "../../protocol/paths.ts";
import type { Mode } from "../../protocol/schemas.ts";
import type { ProxyOptions } from "../../proxy/proxy.ts";
import { below, sameBytes, until } from "../support/expect.ts";
import { Relay } from "../support/relay.ts";
import { Rig, RigProxy } from "../support/rig.ts";
import type { RpcClient } from "../support/rpc_client.ts";
import { scratch } from "../support/scratch.ts";
import { abort, read } from "./descriptor_steps.ts";
import { list, perform } from "./perform.ts";
import { anyStep, type Step } from "./steps.ts";
import { type Actor, World } from "./world.ts";

/** The smallest can't hold the largest files, and the largest holds only a few. */
const cacheSizes = fc.constantFrom(600 * KiB, 300 * KiB, 450 * KiB, MiB);
const CLIENTS = 4;
/** Every run starts with these, so that few of its steps miss and its caches soon fill. */
const FURNISH: Step[] = [
  { op: "mkdir", who: 0, path: "a" },
  { op: "put", who: 0, path: "a/a", size: 200_000, seed: 0 },
  { op: "put", who: 1, path: "a/b", size: 280_000, seed: 1 },
  { op: "put", who: 0, path: "b", size: 140_000, seed: 2 },
];

export interface ModelOptions {
  mode: Mode;
  /** For the server that it starts. */
  server?: Parameters<typeof Rig.start>[0];
  /** Running servers of one store, to use instead. The proxies take them in turn. Every run empties the store. */
  servers?: string[];
  /** Defaults to 2, or to one for each of `servers`. */
  proxies?: number;
  /** The model allows no stale answer, so the time-to-refresh is 0, and may be longer only with one proxy. */
  proxy?: Partial<ProxyOptions>;
  seed?: number;
  runs?: number;
  /** The most steps in one run. */
  steps?: number;
}

/**
 * Drives several clients on several proxies with tiny caches through random steps, and compares every result with a
 * model. A failure is shrunk to the fewest steps that show it.
 */
export async function runModel(options: ModelOptions) {
  const { seed = 1, runs = 4, steps = 200 } = options;
  await using rig = options.servers ? undefined : await Rig.start(options.server);
  const servers = options.servers ?? [rig!.server.url];
  const plans = fc.array(anyStep, { maxLength: steps, size: "max" });
  const run = (plan: Step[], cacheSize: number) => runOnce(plan, { ...options, servers, cacheSize });
  await fc.assert(fc.asyncProperty(plans, cacheSizes, run), { seed, numRuns: runs, plugins: [fc.unbiased()] });
}

async function runOnce(plan: Step[], options: ModelOptions & { servers: string[]; cacheSize: number }) {
  const { mode, servers, cacheSize, proxies = Math.max(2, servers.length) } = options;
  await using stack = new AsyncDisposableStack();
  const caches = stack.use(scratch());
  const sites = [];
  for (let index = 0; index < proxies; index++) {
    const relay = stack.use(await Relay.start(servers[index % servers.length]));
    const cacheDir = caches.join(String(index));
    const proxy = new RigProxy(relay, { mode, ttr: 0, ...options.proxy, cacheDir, cacheSize });
    await proxy.start();
    stack.defer(() => proxy.stop());
    sites.push({ proxy, unsent: [] });
  }
  const actors: Actor[] = [];
  for (let index = 0; index < Math.max(CLIENTS, proxies); index++) {
    const site = sites[index % proxies];
    actors.push({ site, client: await site.proxy.client(), nextFd: 3 });
  }
  await empty(actors[0].client, "");

  const world = new World(actors, cacheSize);
  for (const step of [...FURNISH, ...plan]) {
    try {
      await perform(world, step);
      for (const { proxy } of sites) below(proxy.diskUsage(), cacheSize + 1, "the cache's size on the disk");
    } catch (cause) {
      throw new Error(`this step failed: ${JSON.stringify(step)}`, { cause });
    }
  }
  await checkEverything(world);
}

/** At the end, every descriptor, file, listing and unsent file is right, and nothing has leaked. */
async function checkEverything(world: World) {
  for (const handle of world.handles) {
    await read(handle, { offset: 0, length: MiB });
    await abort(world, handle);
  }
  for (const site of world.sites) {
    const actor = world.actors.find((actor) => actor.site === site)!;
    const { client } = actor;
    for (const [path, { kind }] of world.tree.nodes) {
      await (kind === "directory" ? list(world, actor, path) : world.checkContent(actor, path));
    }
    const { entries } = await client.call("unsent.list", {});
    assert.deepEqual(
      new Set(entries.map(({ id, path, size, baseVersion }) => [id, path, size, baseVersion])),
      new Set(site.unsent.map(({ id, path, bytes, version }) => [id, path, bytes.length, version])),
    );
    for (const { id, bytes } of site.unsent) {
      const { fd } = await client.call("open", { unsent: id });
      sameBytes(await client.readAll(fd), bytes);
      await client.call("close", { fd });
      await client.call("unsent.discard", { id });
    }
    await until("the cache holds just the closed copies that it lists", async () => {
      const { used, entries } = await client.call("cache.list", {});
      const listed = entries.reduce((sum, { size }) => sum + size, 0);
      return entries.every(({ opens }) => opens === 0) && used === listed && used === site.proxy.diskUsage();
    });
    // A copy that something still held could not be evicted for this.
    await client.write(await client.open("full", "create", { deferred: true }), new Uint8Array(world.cacheSize));
  }
}

async function empty(client: RpcClient, directory: string) {
  for (const { name, kind } of (await client.call("list", { path: directory })).entries) {
    const path = joinPath(directory, name);
    if (kind === "directory") await empty(client, path);
    await client.call(kind === "directory" ? "rmdir" : "unlink", { path });
  }
}
