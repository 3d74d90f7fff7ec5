import { Keyring } from "../protocol/access.ts";
import { isLoopback } from "../protocol/address.ts";
import { LarderError } from "../protocol/errors.ts";
import { type Door, Listener } from "../protocol/rpc/listener.ts";
import type { Change } from "../protocol/schemas.ts";
import { checkMemberName, meshKeyring } from "../proxy/mesh/membership.ts";
import { Proxy, type ProxyOptions } from "../proxy/proxy.ts";
import { listenProxy, type ProxyListenOptions, type RunningProxy } from "../proxy/start.ts";
import { FileService, type FileServiceOptions } from "../server/file_service.ts";
import { openStore } from "../server/open_store.ts";
import type { Retention } from "../server/store/store.ts";

export interface PeerOptions
  extends Omit<ProxyOptions, "server" | "serverToken">, ProxyListenOptions, FileServiceOptions, Partial<Retention> {
  root: string;
  name: string;
}

/** Starts a server and its proxy on one port, as a member of a mesh. */
export async function startPeer(options: PeerOptions): Promise<RunningProxy> {
  const { name, host = "127.0.0.1", log } = options;
  checkMemberName(name);
  if (!meshKeyring(options)) {
    if (!isLoopback(host)) throw new LarderError("EINVAL", `a peer that listens on ${host} needs --mesh-token`);
    log?.("warn", "clients need a token, so no other member is admitted without --mesh-token");
  }
  await using stack = new AsyncDisposableStack();
  let changed = (_: Change[]): void => {};
  const service = new FileService(stack.use(await openStore(options)), {
    ...options,
    changed: (each) => changed(each),
  });
  const accept: Door["accept"] = (connection, caller) => service.accept(connection, caller);
  const listeners = stack.use(new AsyncDisposableStack());
  stack.defer(() => service.close());
  // The peer's own proxy comes in by a private door, so it needs neither a client's token nor the certificate's name.
  const secret = crypto.randomUUID();
  const inner = new Listener({ doors: { "/": { keyring: new Keyring([{ secret }]), accept } } }, { log });
  listeners.defer(() => inner.close());
  const proxy = stack.use(await Proxy.open({ ...options, server: inner.url, serverToken: secret }));
  changed = (changes) => proxy.mesh.changed(changes);
  const { url } = listeners.adopt(listenProxy(proxy, options, { name, accept }), (listener) => listener.close());
  const parts = stack.move();
  let closing: Promise<void> | undefined;
  const close = (): Promise<void> => closing ??= parts.disposeAsync();
  return { url, close, [Symbol.asyncDispose]: close };
}
