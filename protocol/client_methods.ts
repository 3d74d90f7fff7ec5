import { z } from "zod";
import type { Params, Result } from "./rpc/methods.ts";
import {
  bytes,
  count,
  cursor,
  empty,
  mode,
  pastVersion,
  path,
  permissions,
  sha256,
  stat,
  time,
  ttr,
  version,
} from "./schemas.ts";

// Parameters are strict: a misspelt `ifVersion` must fail, not overwrite. Ranges that have an errno of their own
// (a negative offset, an unknown descriptor) are checked by the session layer, not here.
const params = z.strictObject;
const fd = z.int();
const paged = { cursor: cursor.optional() };
const stale = z.boolean().optional();

const publish = params({ fd, ifVersion: version.optional(), mtime: time.optional(), force: z.boolean().optional() });
const published = z.object({ version, overwrote: version.optional() });

const cacheEntry = z.object({
  path,
  /** The name of the mesh member whose file it is, or the server's address. */
  origin: z.string(),
  /** On a peer: it is the cache's copy of one of that peer's own files. */
  master: z.boolean().optional(),
  version,
  size: count,
  mtime: time,
  state: z.enum(["valid", "expired", "invalid"]),
  opens: count,
  private: z.boolean(),
  cachedAt: time,
  expiresAt: time.optional(),
});

const hit = z.object({
  /** The name of the peer whose file it is, or the address of this proxy's server. */
  origin: z.string(),
  path,
  version,
  size: count,
  mtime: time,
  /** Absent if the holder had no time to read the file through. */
  hash: sha256.optional(),
  holder: z.string(),
  master: z.boolean(),
});

const neighbour = z.object({
  name: z.string(),
  url: z.string().optional(),
  connected: z.boolean(),
  /** Why it is not connected. */
  problem: z.string().optional(),
});

const meshCounts = z.object({
  /** Floods that this member has acted on, and the messages that it has sent to spread invalidations. */
  finds: count,
  invalidations: count,
  invalidationsSent: count,
  /** File bytes from other members' caches, and to other members from this one's. */
  bytesFetched: count,
  bytesServed: count,
  /** Blocks from other members that did not match the origin's hash. */
  wrongBlocks: count,
});

const unsentEntry = z.object({ id: z.string(), path, size: count, baseVersion: version, reason: z.string() });
const settings = z.object({ mode, ttr });

const stats = z.object({
  mode,
  server: z.object({ url: z.string(), connected: z.boolean(), roundTripMs: z.number().optional() }).optional(),
  /** How much longer the push lease lasts. */
  leaseMs: z.number().optional(),
  cache: z.object({ limit: count, used: count, entries: count, evictions: count }),
  clients: count,
  openFiles: count,
  unsent: count,
  /** Opens of a file whose content was cached, and was not. */
  hits: count,
  misses: count,
  commits: count,
  /** File bytes that the cache and deltas kept off the link. */
  bytesSaved: count,
  /** Calls to the server, not counting heartbeats. */
  requests: count,
  messagesSent: count,
  messagesReceived: count,
  bytesSent: count,
  bytesReceived: count,
});

/** What a proxy serves to its clients. */
export const CLIENT_METHODS = {
  open: {
    summary: "Opens a file, an old version of one, or an unsent file, and returns a descriptor.",
    params: params({
      path: path.optional(),
      mode: z.enum(["read", "write", "create", "create_new"]).optional(),
      truncate: z.boolean().optional(),
      append: z.boolean().optional(),
      /** With `create` or `create_new`: a missing file appears only at close, so an abort leaves nothing behind. */
      deferred: z.boolean().optional(),
      permissions: permissions.optional(),
      version: version.optional(),
      origin: z.string().optional(),
      unsent: z.string().optional(),
    }).refine((open) => (open.path === undefined) !== (open.unsent === undefined), "give either path or unsent"),
    result: z.object({ fd, version, size: count, stale }),
  },
  read: {
    summary: "Reads from the position, or from an offset. Short only at the end of the file or past 1 MiB.",
    params: params({ fd, length: z.int(), offset: z.int().optional() }),
    result: z.object({ data: bytes }),
  },
  write: {
    summary: "Writes up to 1 MiB to the descriptor's private copy.",
    params: params({ fd, data: bytes, offset: z.int().optional() }),
    result: z.object({ written: count }),
  },
  lseek: {
    summary: "Moves the position.",
    params: params({ fd, offset: z.int(), whence: z.enum(["set", "cur", "end"]) }),
    result: z.object({ position: count }),
  },
  truncate: {
    summary: "Cuts or extends the descriptor's private copy.",
    params: params({ fd, size: z.int() }),
    result: empty,
  },
  close: { summary: "Publishes the descriptor's writes, if any, and closes it.", params: publish, result: published },
  sync: { summary: "Publishes the descriptor's writes and keeps it open.", params: publish, result: published },
  abort: {
    summary: "Closes a descriptor and drops its unpublished writes.",
    params: params({
      fd,
      /** Also ends, with ECANCELED, an earlier close or sync whose commit has not left, or a write that is waiting. */
      interrupt: z.boolean().optional(),
    }),
    result: empty,
  },
  unlink: { summary: "Deletes a file or a symbolic link.", params: params({ path }), result: empty },
  mkdir: {
    summary: "Makes a directory.",
    params: params({ path, permissions: permissions.optional() }),
    result: empty,
  },
  rmdir: { summary: "Deletes an empty directory.", params: params({ path }), result: empty },
  rename: {
    summary: "Renames a file or a directory, atomically.",
    params: params({ from: path, to: path, noReplace: z.boolean().optional() }),
    result: empty,
  },
  stat: {
    summary: "Returns a path's attributes.",
    params: params({ path, follow: z.boolean().optional() }),
    result: stat.extend({ stale }),
  },
  setattr: {
    summary: "Sets permissions or the modification time. Makes no version.",
    params: params({ path, permissions: permissions.optional(), mtime: time.optional() }),
    result: empty,
  },
  symlink: { summary: "Makes a symbolic link.", params: params({ path, target: z.string() }), result: empty },
  readlink: {
    summary: "Returns a symbolic link's target.",
    params: params({ path }),
    result: z.object({ target: z.string() }),
  },
  list: {
    summary: "Returns one page of a directory, in order of name.",
    params: params({ path, ...paged }),
    result: z.object({ entries: z.array(stat.extend({ name: z.string() })), ...paged }),
  },
  history: {
    summary: "Returns one page of a file's versions, newest first, starting with the current one.",
    params: params({ path, ...paged }),
    result: z.object({ versions: z.array(pastVersion), ...paged }),
  },
  restore: {
    summary: "Publishes an old version's content as a new version.",
    params: params({ path, version }),
    result: z.object({ version }),
  },
  "cache.list": {
    summary: "Returns one page of the copies in the cache.",
    params: params(paged),
    result: z.object({ limit: count, used: count, entries: z.array(cacheEntry), ...paged }),
  },
  "unsent.list": {
    summary: "Returns one page of the files whose close failed.",
    params: params(paged),
    result: z.object({ entries: z.array(unsentEntry), ...paged }),
  },
  "unsent.retry": {
    summary: "Tries again to publish an unsent file.",
    params: params({ id: z.string(), path: path.optional(), ifVersion: version.optional() }),
    result: published,
  },
  "unsent.discard": { summary: "Deletes an unsent file.", params: params({ id: z.string() }), result: empty },
  settings: {
    summary: "Returns the freshness mode and time-to-refresh, after changing those given. A null ttr is the server's.",
    params: params({ mode: mode.optional(), ttr: ttr.nullable().optional() }),
    result: settings,
  },
  find: {
    summary: "Finds masters and valid copies by name or glob, at this member and at those within ttl links of it.",
    params: params({ pattern: z.string(), ttl: count.optional() }),
    // With `truncated` there may be more: there were too many, or a member did not answer in time.
    result: z.object({ hits: z.array(hit), truncated: z.boolean().optional() }),
  },
  peers: {
    summary: "Returns this member's name and address, its neighbours, and the mesh's counters.",
    params: params({}),
    result: z.object({
      name: z.string(),
      url: z.string(),
      /** Whether it is a peer, with files of its own. */
      isOrigin: z.boolean(),
      neighbours: z.array(neighbour),
      counts: meshCounts.extend({ originRequests: count }),
    }),
  },
  stats: { summary: "Returns the proxy's state and counters.", params: params({}), result: stats },
};

export type ClientMethods = typeof CLIENT_METHODS;
export type ClientParams<K extends keyof ClientMethods> = Params<ClientMethods, K>;
export type ClientResult<K extends keyof ClientMethods> = Result<ClientMethods, K>;
export type CacheEntry = z.output<typeof cacheEntry>;
export type Hit = z.output<typeof hit>;
export type Neighbour = z.output<typeof neighbour>;
export type MeshCounts = z.output<typeof meshCounts>;
export type UnsentEntry = z.output<typeof unsentEntry>;
export type Published = z.output<typeof published>;
export type Settings = z.output<typeof settings>;
export type ProxyStats = z.output<typeof stats>;
