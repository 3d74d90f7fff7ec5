import { Keyring, type Token } from "../../protocol/access.ts";
import { hashBytes } from "../../protocol/content.ts";
import { dial } from "../../protocol/rpc/dial.ts";
import { Listener } from "../../protocol/rpc/listener.ts";
import type { Change } from "../../protocol/schemas.ts";
import { HOLDER_METHODS, SERVER_METHODS, type ServerParams } from "../../protocol/server_methods.ts";
import { FileService } from "../../server/file_service.ts";
import { DirectoryStore } from "../../server/store/directory/directory_store.ts";
import type { Coordinator, Store } from "../../server/store/store.ts";
import { encode } from "../support/data.ts";
import { scratch } from "../support/scratch.ts";

export const newId = () => crypto.randomUUID();

/** Holds up whoever calls `pass`, until `open`. */
export function gate() {
  const reached = Promise.withResolvers<void>();
  const opened = Promise.withResolvers<void>();
  return {
    reached: reached.promise,
    open: () => opened.resolve(),
    pass() {
      reached.resolve();
      return opened.promise;
    },
  };
}

/** Tells later whether a promise has settled. */
export function watch<T>(promise: Promise<T>) {
  const watched = { promise, settled: false };
  promise.catch(() => {}).then(() => watched.settled = true);
  return watched;
}

/** A file service over a real directory store, whose methods and coordinator a test may replace. */
export async function serviceRig({ lease = 60_000, tokens }: { lease?: number; tokens?: Token[] } = {}) {
  const stack = new AsyncDisposableStack();
  const root = stack.use(scratch());
  const store: Store = stack.use(await DirectoryStore.open(root.path));
  const coordinator: Coordinator = store.coordinator;
  // The watcher would add invalidations of its own, so the test plays its part.
  const listen = coordinator.listen.bind(coordinator);
  let changedElsewhere!: (changes: Change[]) => Promise<void>;
  coordinator.listen = (handler) => {
    changedElsewhere = handler;
    listen(() => Promise.resolve());
  };
  const service = new FileService(store, { lease });
  const door = { keyring: new Keyring(tokens), accept: service.accept.bind(service) };
  const listener = new Listener({ doors: { "/": door } });
  stack.defer(() => listener.close());
  stack.defer(() => service.close());
  return {
    root,
    store,
    service,
    changedElsewhere,
    staged: () => Array.from(Deno.readDirSync(store.stagingDir)).filter(({ name }) => name.startsWith("upload-")),
    connect: async (token?: string) => stack.use(await rawProxy(listener.url, token)),
    [Symbol.asyncDispose]: () => stack.disposeAsync(),
  };
}

export type RawProxy = Awaited<ReturnType<typeof rawProxy>>;

/** Speaks the server's protocol by hand. */
export async function rawProxy(url: string, token?: string) {
  const connection = await dial(url, { token });
  const { call } = connection.remote(SERVER_METHODS);
  const invalidations: Change[][] = [];
  const proxy = {
    connection,
    call,
    /** Runs before each invalidation is confirmed. */
    beforeConfirming: () => Promise.resolve(),
    /** The invalidations since it was last called. */
    heard: () => invalidations.splice(0),
    renew: () => call("store.heartbeat", { lease: true }),
    hold: (path: string) => call("store.lookup", { path, follow: true, hold: true }),
    /** Two round trips, after which the server has dealt with all that it could. */
    async settle() {
      await call("store.heartbeat", {});
      await call("store.heartbeat", {});
    },
    write(path: string, content: string | Uint8Array, extra: Partial<ServerParams<"store.commit">> = {}) {
      const data = typeof content === "string" ? encode(content) : content;
      const parts = [];
      for (let offset = 0; offset < data.length; offset += 2 ** 20) {
        parts.push({ offset, data: data.subarray(offset, offset + 2 ** 20) });
      }
      const commit = { upload: newId(), path, size: data.length, hash: hashBytes(data), parts, base: 0 };
      return call("store.commit", { ...commit, ...extra });
    },
    async [Symbol.asyncDispose]() {
      if (connection.isOpen) await call("store.heartbeat", { lease: false }).catch(() => {});
      connection.close();
    },
  };
  connection.serve(HOLDER_METHODS, {
    "holder.invalidate": async ({ changes }) => {
      invalidations.push(changes);
      await proxy.beforeConfirming();
      return {};
    },
  });
  return proxy;
}
