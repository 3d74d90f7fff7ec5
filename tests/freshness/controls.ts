import type { Clock } from "../../protocol/clock.ts";
import { DirectoryStore } from "../../server/store/directory/directory_store.ts";
import { gate } from "../server/service_rig.ts";
import { until } from "../support/expect.ts";
import type { Rig } from "../support/rig.ts";
import type { RpcClient } from "../support/rpc_client.ts";

/** Long enough that it never runs out, nor is renewed, unless a test moves the clock. */
export const LONG = 600_000;

/** The system's clock, which a test can move. */
export class MovableClock implements Clock {
  #wall = 0;
  #monotonic = 0;

  now() {
    return Date.now() + this.#wall;
  }

  monotonic() {
    return performance.now() + this.#monotonic;
  }

  advance(ms: number) {
    this.#wall += ms;
    this.#monotonic += ms;
  }

  /** Moves the wall clock alone, as an administrator does, or a machine that sleeps. */
  moveWall(ms: number) {
    this.#wall += ms;
  }
}

/** Holds back the answer to the next call of one of the store's methods, after the store has been read. */
export function holdAnswer(method: "open" | "lookup" | "list", path: string) {
  const { reached, open } = gateInStore(method, path, "after");
  return { read: reached, release: open };
}

/** Holds back the next call of one of the store's methods, before it changes anything. */
export function holdCall(method: "create" | "unlink" | "restore", path: string) {
  const { reached, open } = gateInStore(method, path, "before");
  return { reached, release: open };
}

function gateInStore(method: string, path: string, place: "before" | "after") {
  const store = DirectoryStore.prototype as unknown as Record<string, (...args: unknown[]) => Promise<unknown>>;
  const original = store[method];
  const held = gate();
  const pass = () => {
    store[method] = original;
    return held.pass();
  };
  store[method] = async function (...args) {
    if (args[0] === path && place === "before") await pass();
    const answer = await original.apply(this, args);
    if (args[0] === path && place === "after") await pass();
    return answer;
  };
  return held;
}

/** One of the server's metrics, named without `larder_server_`. One that has never counted is 0. */
export async function metric(rig: Rig, name: string) {
  const text = await (await fetch(`${rig.server.url.replace("ws", "http")}/metrics`)).text();
  const line = text.split("\n").find((line) => line.startsWith(`larder_server_${name} `));
  return Number(line?.split(" ").at(-1) ?? 0);
}

export const requests = (rig: Rig, method: string) => metric(rig, `requests_total{method="store.${method}"}`);

export function leased(client: RpcClient) {
  return until("the proxy has a lease", async () => (await client.call("stats", {})).leaseMs);
}

export function connected(client: RpcClient, expected = true) {
  return until(
    `the proxy is ${expected ? "connected" : "disconnected"}`,
    async () => (await client.call("stats", {})).server!.connected === expected,
  );
}

export async function names(client: RpcClient, path: string) {
  return (await client.call("list", { path })).entries.map(({ name }) => name);
}

export async function copyOf(client: RpcClient, path: string) {
  return (await client.call("cache.list", {})).entries.findLast((entry) => entry.path === path);
}
