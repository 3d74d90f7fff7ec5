import type { Mode } from "../../protocol/schemas.ts";
import { until } from "../support/expect.ts";
import { MODES, Rig, type RigProxy } from "../support/rig.ts";
import type { RpcClient } from "../support/rpc_client.ts";
import { test } from "../support/test.ts";

export interface Setting {
  rig: Rig;
  mode: Mode;
  /** Ann's proxy. */
  proxy: RigProxy;
  ann: RpcClient;
  /** A client of another proxy. */
  bob: RpcClient;
}

type ProxyOptions = Parameters<Rig["proxy"]>[0];

/** A test for each freshness mode. Pull gets a time-to-refresh of 0, which makes it as strict as the others. */
export function inEveryMode(name: string, run: (setting: Setting) => Promise<unknown>, options: ProxyOptions = {}) {
  for (const mode of MODES) {
    test(`${name} (${mode})`, async () => {
      // A change that follows a cut or a restart waits out a lease.
      await using rig = await Rig.start({ lease: 300, ttr: 0 });
      const proxy = await rig.proxy({ mode, ...options });
      await run({ rig, mode, proxy, ann: await proxy.client(), bob: await rig.client({ mode }) });
    });
  }
}

/** Takes a proxy's server away until the result is disposed, and waits both times until the proxy has noticed. */
export async function outage({ relay }: RigProxy, client: RpcClient): Promise<AsyncDisposable> {
  await linked(client, true);
  relay.refusing = true;
  relay.cut();
  await linked(client, false);
  return {
    [Symbol.asyncDispose]: () => {
      relay.restore();
      return linked(client, true);
    },
  };
}

export async function linked(client: RpcClient, state: boolean) {
  await until(
    state ? "the proxy has its server" : "the proxy has lost its server",
    async () => (await client.call("stats", {})).server?.connected === state,
  );
}

/** Opens a file, replaces its content, and returns the descriptor without closing it. */
export async function draft(client: RpcClient, path: string, content: string | Uint8Array) {
  const fd = await client.open(path, "create", { truncate: true, deferred: true });
  await client.write(fd, content);
  return fd;
}

/** The paths of the shared copies in a client's proxy, sorted. */
export async function cached(client: RpcClient) {
  const { entries } = await client.call("cache.list", {});
  return entries.filter((entry) => !entry.private).map(({ path }) => path).sort();
}

export async function unsent(client: RpcClient) {
  return (await client.call("unsent.list", {})).entries;
}

export async function namesIn(client: RpcClient, path = "") {
  return (await client.call("list", { path })).entries.map(({ name }) => name);
}
