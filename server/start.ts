import { Keyring, type Token } from "../protocol/access.ts";
import { listenerMetrics, metricsRoute } from "../protocol/metrics.ts";
import { Listener, type ListenOptions } from "../protocol/rpc/listener.ts";
import { FileService, type FileServiceOptions } from "./file_service.ts";
import { serverMetrics } from "./metrics.ts";
import { openStore, type StoreOptions } from "./open_store.ts";

/** What a server serves, to whom, and where. Times are in milliseconds and sizes in bytes. */
export interface ServerOptions extends StoreOptions, FileServiceOptions, ListenOptions {
  /** With none, everyone who can reach the port may read and write. */
  tokens?: Token[];
}

/** A server that is listening. */
export interface RunningServer extends AsyncDisposable {
  /** Such as `ws://127.0.0.1:7440`. */
  readonly url: string;
  /** Finishes the commits under way, and frees the port and the store. */
  close(): Promise<void>;
}

/** Starts a server in this process, on a directory (`root`) or on PostgreSQL and S3 (`store` and `blobs`). */
export async function startServer(options: ServerOptions): Promise<RunningServer> {
  const keyring = new Keyring(options.tokens);
  await using stack = new AsyncDisposableStack();
  const service = new FileService(stack.use(await openStore(options)), options);
  const listener: Listener = new Listener({
    doors: { "/": { keyring, accept: (connection, caller) => service.accept(connection, caller) } },
    routes: {
      "/metrics": metricsRoute(keyring, () => [...listenerMetrics(listener), ...serverMetrics(service.stats())]),
    },
  }, options);
  stack.defer(() => listener.close());
  stack.defer(() => service.close());
  const parts = stack.move();
  let closing: Promise<void> | undefined;
  const close = (): Promise<void> => closing ??= parts.disposeAsync();
  return { url: listener.url, close, [Symbol.asyncDispose]: close };
}
