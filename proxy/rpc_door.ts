import { CLIENT_METHODS, type ClientMethods, type ClientParams } from "../protocol/client_methods.ts";
import { LarderError, toLarderError } from "../protocol/errors.ts";
import { KiB, LIMITS } from "../protocol/limits.ts";
import type { Connection } from "../protocol/rpc/connection.ts";
import type { RefusalListener } from "../protocol/rpc/dispatcher.ts";
import type { Caller } from "../protocol/rpc/listener.ts";
import type { Handlers } from "../protocol/rpc/methods.ts";
import type { Attributes, Stat } from "../protocol/schemas.ts";
import type { Proxy } from "./proxy.ts";
import type { Client } from "./session/client.ts";
import { Descriptors, seek } from "./session/descriptors.ts";
import type { Session } from "./session/session.ts";

/** About the size of a full page of a listing. */
const PAGE_BYTES = 128 * KiB;
/** How much of a path an error message repeats. */
const SHOWN_PATH = 300;

/** Serves the client methods on a connection, as one client of `proxy`. */
export function serveClient(proxy: Proxy, connection: Connection, { grant }: Caller): void {
  const client = proxy.connect(grant);
  const descriptors = new Descriptors();
  connection.serve(CLIENT_METHODS, {
    ...descriptorHandlers(client, descriptors),
    ...pathHandlers(client),
    "cache.list": ({ cursor }, call) => call.reserve(PAGE_BYTES).then(() => proxy.listCache(grant, cursor)),
    "unsent.list": ({ cursor }, call) => call.reserve(PAGE_BYTES).then(() => client.unsent.list(cursor)),
    "unsent.retry": (params) => during("retry", params.id, () => client.unsent.retry(params)),
    "unsent.discard": ({ id }) => during("discard", id, () => client.unsent.discard(id)).then(nothing),
    settings: (changes) => proxy.configure(grant, changes),
    stats: () => proxy.stats(),
    find: async (params, call) => {
      const found = await during("find", params.pattern, () => proxy.mesh.find(grant, params));
      await call.reserve(PAGE_BYTES);
      return found;
    },
    peers: () => proxy.mesh.peers(),
  });
  connection.dispatcher.onRefusal = refusalListener(descriptors);
  connection.closed.then(() => descriptors.release()).then(() => client.disconnect());
}

/** A request that is refused at the door leaves a gap in a pipeline, and a close must not publish around it. */
function refusalListener(descriptors: Descriptors): RefusalListener {
  return (method, params, error) => {
    const { fd, offset } = (params ?? {}) as { fd?: unknown; offset?: unknown };
    if (typeof fd !== "number") return;
    if (method === "write" || method === "truncate") descriptors.markRefused(fd, "content", error);
    else if (error.errno === "EAGAIN" && (method === "lseek" || (method === "read" && offset === undefined))) {
      descriptors.markRefused(fd, "position", error);
    }
  };
}

type DescriptorMethod = "open" | "read" | "write" | "lseek" | "truncate" | "close" | "sync" | "abort";

function descriptorHandlers(client: Client, descriptors: Descriptors): Pick<Handlers<ClientMethods>, DescriptorMethod> {
  return {
    open: (params) =>
      during("open", params.path ?? params.unsent!, async () => {
        const session = await open(client, params);
        const { attributes: { version }, size, stale } = session;
        return { fd: descriptors.add(session), version, size, stale: stale || undefined };
      }),
    read: ({ fd, length, offset }, call) =>
      descriptors.use(fd, "read", async (descriptor) => {
        const { session } = descriptor;
        const start = offset ?? descriptor.position;
        const count = Math.min(length, LIMITS.ioBytes);
        await call.reserve(Math.max(0, Math.min(count, session.size - start))).catch((error) => {
          if (offset === undefined) descriptor.isAdrift = true;
          throw error;
        });
        const data = call.spend(await session.read(start, count));
        if (offset === undefined) descriptor.position += data.length;
        return { data };
      }),
    write: ({ fd, data, offset }, call) =>
      descriptors.use(fd, "write", async (descriptor) => {
        const { session } = descriptor;
        const refuse = (reason: string): never => {
          const error = new LarderError("EINVAL", reason);
          session.refuseWrite(error);
          throw error;
        };
        if (data.length > LIMITS.ioBytes) refuse(`one write may have ${LIMITS.ioBytes} bytes at most`);
        if (descriptor.isAdrift && offset === undefined && !session.append) {
          refuse("an earlier read or seek was turned away, so the position is in doubt; seek first");
        }
        await session.write(offset ?? descriptor.position, call.spend(data));
        if (offset === undefined) {
          descriptor.position = session.append ? session.size : descriptor.position + data.length;
        }
        return { written: data.length };
      }),
    lseek: ({ fd, offset, whence }) =>
      descriptors.use(fd, "lseek", (descriptor) => ({ position: seek(descriptor, offset, whence) })),
    truncate: ({ fd, size }) => descriptors.use(fd, "truncate", ({ session }) => session.truncate(size)).then(nothing),
    close: ({ fd, ...options }) => descriptors.publish(fd, "close", ({ session }) => session.close(options)),
    sync: ({ fd, ...options }) => descriptors.publish(fd, "sync", ({ session }) => session.sync(options)),
    abort: ({ fd, interrupt }) => {
      if (interrupt) descriptors.interrupt(fd);
      return descriptors.use(fd, "abort", ({ session }) => session.abort()).then(nothing);
    },
  };
}

type PathMethod = Exclude<
  keyof ClientMethods,
  DescriptorMethod | `${string}.${string}` | "settings" | "stats" | "find" | "peers"
>;

function pathHandlers(client: Client): Pick<Handlers<ClientMethods>, PathMethod> {
  return {
    unlink: ({ path }) => during("unlink", path, () => client.unlink(path)).then(nothing),
    mkdir: ({ path, ...options }) => during("mkdir", path, () => client.mkdir(path, options)).then(nothing),
    rmdir: ({ path }) => during("rmdir", path, () => client.rmdir(path)).then(nothing),
    rename: ({ from, to, ...options }) =>
      during("rename", `${from} to ${to}`, () => client.rename(from, to, options)).then(nothing),
    setattr: ({ path, ...options }) => during("setattr", path, () => client.setattr(path, options)).then(nothing),
    symlink: ({ path, target }) => during("symlink", path, () => client.symlink(path, target)).then(nothing),
    readlink: async ({ path }) => ({ target: await during("readlink", path, () => client.readlink(path)) }),
    stat: async ({ path, ...options }) => {
      const attributes = await during("stat", path, () => client.stat(path, options));
      return { ...statOf(attributes), stale: attributes.stale };
    },
    list: async ({ path, cursor }, call) => {
      await call.reserve(PAGE_BYTES);
      const page = await during("list", path, () => client.list(path, cursor));
      return { entries: page.entries.map((entry) => ({ name: entry.name, ...statOf(entry) })), cursor: page.cursor };
    },
    history: async ({ path, cursor }, call) => {
      await call.reserve(PAGE_BYTES);
      return await during("history", path, () => client.history(path, cursor));
    },
    restore: async ({ path, version }) => ({
      version: await during("restore", path, () => client.restore(path, version)),
    }),
  };
}

function open(client: Client, { path, unsent, ...options }: ClientParams<"open">): Promise<Session> {
  if (unsent === undefined) return client.open(path!, options);
  if ((options.mode ?? "read") !== "read") throw new LarderError("EINVAL", "an unsent file can only be read");
  return client.openUnsent(unsent);
}

/** Names the action and what it was done to in any error. */
async function during<T>(action: string, subject: string, work: () => T | Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    const shown = subject.length > SHOWN_PATH ? `${subject.slice(0, SHOWN_PATH)}…` : subject || "/";
    throw toLarderError(error).during(`${action} ${shown.toWellFormed()}`);
  }
}

function statOf({ kind, size, version, mtime, permissions }: Attributes): Stat {
  return { kind, size, version, mtime, permissions };
}

function nothing(): Record<string, never> {
  return {};
}
