import { Keyring, type Token } from "../protocol/access.ts";
import { listenerMetrics } from "../protocol/metrics.ts";
import { Listener, type ListenOptions } from "../protocol/rpc/listener.ts";
import { Proxy, type ProxyOptions } from "./proxy.ts";
import { serveClient } from "./rpc_door.ts";
import { type StatusOptions, StatusSite } from "./status/status_site.ts";

export interface ProxyListenOptions extends ListenOptions {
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

/** Serves clients of a proxy that is already open, and its status page. */
export function listenProxy(proxy: Proxy, options: ProxyListenOptions & Pick<StatusOptions, "neighbours">): Listener {
  const keyring = new Keyring(options.tokens);
  const { neighbours } = options;
  using starting = new DisposableStack();
  const status = starting.use(new StatusSite(proxy, { keyring, neighbours, metrics: () => listenerMetrics(listener) }));
  const listener: Listener = new Listener({
    doors: { "/": { keyring, accept: (connection, caller) => serveClient(proxy, connection, caller) } },
    routes: status.routes,
    closed: () => status[Symbol.dispose](),
  }, options);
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
