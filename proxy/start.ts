import { type Grant, Keyring, type Token } from "../protocol/access.ts";
import type { Neighbour } from "../protocol/client_methods.ts";
import { listenerMetrics } from "../protocol/metrics.ts";
import { type Door, Listener, type ListenOptions } from "../protocol/rpc/listener.ts";
import { MESH_PATH, meshKeyring, type MeshOptions, originPath } from "./mesh/membership.ts";
import { Proxy, type ProxyOptions } from "./proxy.ts";
import { serveClient } from "./rpc_door.ts";
import { StatusSite } from "./status/status_site.ts";

/** What the other members of a mesh may do with a peer's store. */
const MEMBER_GRANT: Grant = { readOnly: true, prefix: "" };

export interface ProxyListenOptions extends ListenOptions, MeshOptions {
  /** With none, every client may do everything. */
  tokens?: Token[];
}

/** A proxy that is listening. */
export interface RunningProxy extends AsyncDisposable {
  /** Where clients connect, such as `ws://127.0.0.1:7441`. */
  readonly url: string;
  /** Finishes the closes that are under way, then stops. */
  close(): Promise<void>;
}

/** The server that makes a proxy a peer. It is served on the proxy's port too. */
export interface OwnStore {
  name: string;
  accept: Door["accept"];
}

/** Serves clients of a proxy that is already open, other members of its mesh, and its status page. */
export function listenProxy(proxy: Proxy, options: ProxyListenOptions, store?: OwnStore): Listener {
  const keyring = new Keyring(options.tokens);
  const members = meshKeyring(options);
  const doors: Record<string, Door> = {
    "/": {
      keyring,
      accept: (connection, caller) => {
        serveClient(proxy, connection, caller);
        store?.accept(connection, caller);
      },
    },
  };
  if (members) {
    doors[MESH_PATH] = {
      keyring: members,
      accept: (connection, caller) => proxy.mesh.accept(connection, caller),
    };
  }
  if (members && store) {
    doors[originPath(store.name)] = {
      keyring: members,
      accept: (connection, caller) => store.accept(connection, { ...caller, grant: MEMBER_GRANT }),
    };
  }
  const neighbours = (): Neighbour[] | undefined => {
    const { neighbours, isOrigin } = proxy.mesh.peers();
    return isOrigin || neighbours.length > 0 ? neighbours : undefined;
  };
  using starting = new DisposableStack();
  const status = starting.use(new StatusSite(proxy, { keyring, neighbours, metrics: () => listenerMetrics(listener) }));
  const listener: Listener = new Listener({
    doors,
    routes: status.routes,
    closed: () => status[Symbol.dispose](),
  }, options);
  proxy.mesh.start({ ...options, url: listener.url, isPeer: store !== undefined });
  starting.move();
  return listener;
}

/** Starts a proxy in this process. It does not wait for its server, and connects whenever that is there. */
export async function startProxy(options: ProxyOptions & ProxyListenOptions): Promise<RunningProxy> {
  const proxy = await Proxy.open(options);
  try {
    const listener = listenProxy(proxy, options);
    let closing: Promise<void> | undefined;
    // The proxy goes first, so that the closes that it finishes are still answered.
    const close = (): Promise<void> => closing ??= proxy.close().finally(() => listener.close());
    return { url: listener.url, close, [Symbol.asyncDispose]: close };
  } catch (error) {
    await proxy.close();
    throw error;
  }
}
