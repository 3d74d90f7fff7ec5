import assert from "node:assert/strict";
import { pause } from "../../protocol/clock.ts";
import { errnoOf } from "../../protocol/errors.ts";
import { randomInts } from "../support/data.ts";
import { Rig, type RigProxy } from "../support/rig.ts";
import type { RpcClient } from "../support/rpc_client.ts";
import { test } from "../support/test.ts";
import { metric } from "./controls.ts";

const RACES = 10_000;
const LEASE = 400;
const DIRECTORIES = 16;
const FILES_EACH = 4;
/** One fault comes after this many races. */
const FAULT_EVERY = 400;

type Random = (bound: number) => number;

/** Each write makes a file one byte longer, so that its size tells every way of looking how new it is. */
const LOOKS: Record<string, (client: RpcClient, directory: string, name: string) => Promise<number>> = {
  open: async (client, directory, name) => (await client.get(`${directory}/${name}`)).length,
  "open through a link": async (client, directory, name) => (await client.get(`${directory}-link/${name}`)).length,
  stat: async (client, directory, name) => (await client.call("stat", { path: `${directory}/${name}` })).size,
  list: async (client, directory, name) =>
    (await client.call("list", { path: directory })).entries.find((entry) => entry.name === name)?.size ?? 0,
};

/** Tries until the server is there. */
async function persist<T>(work: () => Promise<T>): Promise<T> {
  for (;; await pause(10)) {
    try {
      return await work();
    } catch (error) {
      if (errnoOf(error) !== "EHOSTUNREACH") throw error;
    }
  }
}

/** Looks through any proxy in any way. A missing file has size 0. */
async function look(clients: RpcClient[], file: [directory: string, name: string], random: Random) {
  const [way, sizeOf] = Object.entries(LOOKS)[random(4)];
  const proxy = random(clients.length);
  const size = await persist(() => sizeOf(clients[proxy], ...file)).catch((error) =>
    errnoOf(error) === "ENOENT" ? 0 : Promise.reject(error)
  );
  return { size, how: `${way} of ${file.join("/")} through proxy ${proxy}` };
}

function faultsOf(rig: Rig, proxies: RigProxy[], random: Random) {
  const anyRelay = () => proxies[random(proxies.length)].relay;
  const hold = async (lanes: ("up" | "down")[], during: () => Promise<unknown>) => {
    const relay = anyRelay();
    for (const lane of lanes) relay[lane].hold(true);
    await during();
    relay.restore();
  };
  const aWhile = () => pause(random(2 * LEASE));
  return [
    () => hold(["up", "down"], () => pause(2 * LEASE)),
    () => anyRelay().cut(),
    () => hold(["down"], aWhile),
    () => rig.restartServer(),
    () => hold(["up"], aWhile),
    () => hold(["up", "down"], () => rig.restartServer().then(aWhile)),
    () => anyRelay().shape = { roundTrip: random(20) },
  ];
}

test("push shows no stale open, stat or listing in 10,000 races, with delay, cuts and restarts", async () => {
  await using rig = await Rig.start({ lease: LEASE });
  for (let index = 0; index < DIRECTORIES; index++) {
    Deno.mkdirSync(rig.inRoot(`d${index}`));
    Deno.symlinkSync(`d${index}`, rig.inRoot(`d${index}-link`));
  }
  const proxies = await Promise.all(
    [false, true, false].map((prefetch, index) =>
      rig.proxy({ mode: "push", prefetch, link: { roundTrip: 4 * index } })
    ),
  );
  const clients = await Promise.all(proxies.map((proxy) => proxy.client()));
  const faults = faultsOf(rig, proxies, randomInts(1));
  const stale: string[] = [];
  let faulting = Promise.resolve();
  let started = 0;
  let waitedOut = 0;

  async function race(lane: number) {
    const random = randomInts(1_000 + lane);
    const file: [string, string] = [`d${Math.floor(lane / FILES_EACH)}`, `f${lane}`];
    for (let size = 1; started < RACES; size++) {
      if (++started % FAULT_EVERY === 0) {
        const fault = faults[(started / FAULT_EVERY) % faults.length];
        faulting = faulting.then(async () => {
          await fault();
          waitedOut += await metric(rig, "leases_waited_out_total");
        });
      }
      // Nobody waits for this look, so its answer may meet the write's invalidation on the way.
      const meanwhile = look(clients, file, random);
      const writer = clients[random(clients.length)];
      await persist(() => writer.put(file.join("/"), "x".repeat(size)));
      const seen = await look(clients, file, random);
      if (seen.size !== size) stale.push(`${seen.how} gave ${seen.size} after ${size}`);
      await meanwhile;
    }
  }

  await Promise.all(Array.from({ length: DIRECTORIES * FILES_EACH }, (_, lane) => race(lane)));
  await faulting;
  assert.deepEqual(stale, []);
  assert.ok(waitedOut > 0, "no writer met a silent holder");
});
