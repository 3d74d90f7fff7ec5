import type { Handlers } from "../protocol/rpc/methods.ts";
import type { Ttr } from "../protocol/schemas.ts";
import type { ServerMethods } from "../protocol/server_methods.ts";
import type { Changes } from "./changes.ts";
import { Downloads } from "./downloads.ts";
import type { Holder } from "./holder.ts";
import type { Leases } from "./leases.ts";
import { Lookups } from "./lookups.ts";
import { Opening } from "./opening.ts";
import type { Outlines } from "./outlines.ts";
import type { Pins } from "./pins.ts";
import { Scope, type ScopeParams } from "./scope.ts";
import type { Author, Changed, Store } from "./store/store.ts";
import type { Uploads } from "./uploads.ts";

/** What all the connections of one server share. */
export interface Service {
  store: Store;
  lease: number;
  ttr: Ttr;
  leases: Leases;
  uploads: Uploads;
  changes: Changes;
  outlines: Outlines;
}

/** Hands each request of one connection to the part that serves it. */
export function handlersFor(
  { store, lease, ttr, leases, uploads, changes, outlines }: Service,
  { holder, pins }: { holder: Holder; pins: Pins },
): Handlers<ServerMethods> {
  const { grant } = holder.caller;
  const downloads = new Downloads(pins, outlines);
  const lookups = (params: ScopeParams): Lookups => new Lookups(store, new Scope(holder, params));
  const change = <T extends Changed>(
    params: ScopeParams & { path: string },
    make: (path: string, author: Author) => Promise<T>,
  ): Promise<T> =>
    changes.apply(new Scope(holder, params), { paths: [params.path], make: ([path], author) => make(path, author) });

  return {
    "store.attach": ({ proxy, binary = false, compress = false }) => {
      leases.attach(holder, proxy);
      holder.connection.binary = binary;
      downloads.compress = compress;
      return { store: store.id, binary, lease, ttr, readOnly: grant.readOnly, prefix: grant.prefix };
    },
    "store.heartbeat": async (params) => {
      if (params.lease === false) leases.surrender(holder);
      return { lease: params.lease ? await leases.renew(holder) : 0, epoch: holder.epoch };
    },

    "store.lookup": (params) => lookups(params).lookup(params.path, params),
    "store.validate": (params, call) => lookups(params).validate(params, call),
    "store.list": (params, call) => lookups(params).list(params, call),
    "store.history": (params, call) => lookups(params).history(params, call),

    "store.open": (params, call) =>
      new Opening(params, { store, changes, pins, downloads, call, scope: new Scope(holder, params) }).run(),
    "store.pin": async ({ version }) => {
      using use = await pins.use(version);
      return { pin: pins.pin(use) };
    },
    "store.release": ({ pin }) => {
      pins.release(pin);
      return {};
    },
    "store.read": (params, call) => downloads.read(params, call),
    "store.fetch": (params, call) => downloads.fetch(params, call),
    "store.digest": (params) => downloads.digest(params),
    "store.blocks": (params, call) => downloads.blocks(params, call),
    "store.groups": (params, call) => downloads.groups(params, call),
    "store.chunks": (params, call) => downloads.chunks(params, call),

    "store.stage": (params) => uploads.stage(params, { grant, pins }).then(() => ({})),
    "store.staged": async ({ upload }) => ({
      ranges: await uploads.ranges(upload, grant),
      committed: await store.committed(upload) !== undefined,
    }),
    "store.abandon": ({ upload }) => uploads.abandon(upload, grant).then(() => ({})),
    "store.commit": (params) =>
      uploads.commit(params, { grant, pins }, async (assemble) =>
        await change(params, async (path, author) => {
          const { upload, size, hash, base, ifVersion, mtime, permissions, createPermissions } = params;
          // A repeat invalidates again: the first attempt may have ended between the commit and its invalidations.
          const earlier = await store.committed(upload);
          if (earlier) author.guard(earlier.facts[0].path);
          const commit = { ...author, upload, size, hash, base, ifVersion, mtime, permissions, createPermissions };
          return earlier ?? await store.commit(path, { ...commit, file: await assemble() });
        })),

    "store.restore": (params) =>
      change(params, (path, author) => store.restore(path, { ...author, version: params.version })),
    "store.unlink": (params) => change(params, (path, author) => store.unlink(path, author)),
    "store.mkdir": (params) =>
      change(params, (path, author) => store.mkdir(path, { ...author, permissions: params.permissions })),
    "store.rmdir": (params) => change(params, (path, author) => store.rmdir(path, author)),
    "store.symlink": (params) =>
      change(params, (path, author) => store.symlink(path, { ...author, target: params.target })),
    "store.rename": ({ from, to, noReplace, ...scope }) =>
      changes.apply(new Scope(holder, scope), {
        paths: [from, to],
        make: ([from, to], author) => store.rename(from, to, { ...author, noReplace }),
      }),
    "store.setattr": ({ path, follow, permissions, mtime, ...scope }) =>
      changes.apply(new Scope(holder, scope), {
        paths: [path],
        isShallow: true,
        make: ([path], author) => store.setattr(path, { ...author, follow, permissions, mtime }),
      }),
  };
}
