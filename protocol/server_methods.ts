import { z } from "zod";
import { KiB, LIMITS } from "./limits.ts";
import type { Params, Result } from "./rpc/methods.ts";
import {
  attributes,
  bytes,
  change,
  count,
  cursor,
  empty,
  entry,
  offset,
  packed,
  pastVersion,
  path,
  permissions,
  sha256,
  time,
  ttr,
  version,
} from "./schemas.ts";

/** The unit in which `store.blocks` hashes a file, so that a neighbour's bytes can be checked as they come. */
export const BLOCK_BYTES = 256 * KiB;

const flag = z.boolean().optional();
const id = z.string().regex(/^[\w-]{8,128}$/);

/** Sent with every request that names a path. */
const scope = {
  /** Track what the answer says, and invalidate it when it changes. */
  hold: flag,
  /** The prefix of the proxy's own client. A path whose links lead out of it gives EACCES. */
  within: path.optional(),
};

/** Names the writer for history. The server adds what it knows itself: the token's name, or the address. */
const writer = { ...scope, by: z.string().max(200).optional() };

/** Where a path leads. */
const lookup = z.object({
  /** The path with its symbolic links resolved. Past a missing name, the rest is as asked. */
  path,
  /** The links followed on the way, and the directories that their targets left by `..`. */
  via: z.array(path).optional(),
  attributes: attributes.optional(),
  /** Why there are no attributes: only the last name is missing, a directory above it is, or one is a file. */
  missing: z.enum(["name", "parent", "not-directory"]).optional(),
});
export type Lookup = z.output<typeof lookup>;

/** The state of a resolved path just after a change. With no attributes, nothing is there. */
const fact = z.object({ path, attributes: attributes.optional() });
export type Fact = z.output<typeof fact>;

/** What a change left: first its own paths in the order of the parameters, then the directories that hold them. */
const changed = z.object({ facts: z.array(fact).min(1) });

const committed = changed.extend({ version, overwrote: version.optional() });

/** A run of an upload: bytes sent, or `length` bytes from `from` in a version that the server has. */
const part = z.union([
  packed.extend({ offset }),
  z.object({ offset, basis: version, from: offset, length: offset }),
]);
export type Part = z.output<typeof part>;
const parts = z.array(part).max(LIMITS.pageEntries);

const listing = z.object({ path, entries: z.array(entry) });
const pinned = { pin: count.optional(), first: packed.optional() };

/** What a server serves to proxies. Unknown parameters are ignored, so that a newer proxy can offer more. */
export const SERVER_METHODS = {
  "store.attach": {
    summary: "Starts a proxy's connection. An earlier one with the same proxy id is closed, and its lease ends.",
    params: z.object({ proxy: id, binary: flag, compress: flag }),
    result: z.object({
      store: z.string(),
      binary: z.boolean(),
      lease: count,
      ttr,
      readOnly: z.boolean(),
      prefix: path,
    }),
  },
  "store.heartbeat": {
    summary: "Shows that the link is alive. With lease true it asks for a lease, with false it gives one up.",
    params: z.object({ lease: flag }),
    // `lease` is 0 if none is given. A new `epoch` says that the server has forgotten all that the proxy held.
    result: z.object({ lease: count, epoch: count }),
  },
  "store.lookup": {
    summary: "Resolves a path and returns its attributes. A missing path is an answer, not an error.",
    params: z.object({ path, follow: z.boolean(), ...scope }),
    result: lookup,
  },
  "store.validate": {
    summary: "Looks up many resolved paths at once. It holds only those that still have the version given.",
    params: z.object({ copies: z.array(z.object({ path, version })).max(LIMITS.pageEntries), hold: flag }),
    // One for each copy, in order: null where the path is missing, leads through a link, or may not be read.
    result: z.object({ attributes: z.array(attributes.nullable()) }),
  },
  "store.open": {
    summary: "Looks up a path, creates it if asked, and starts a download unless the proxy has that content.",
    params: z.object({
      path,
      ...writer,
      /** Create an empty file if it is missing. With `new`, an existing one gives EEXIST. */
      create: z.enum(["missing", "new"]).optional(),
      permissions: permissions.optional(),
      /** Open this version from the path's history: ENOENT if it has none such. */
      version: version.optional(),
      /** The hash of the content that the proxy has. If the file's is the same, nothing is sent or pinned. */
      have: sha256.optional(),
      /** How many bytes to send as `first`. A file that is longer is pinned. Absent: send and pin nothing. */
      first: count.max(LIMITS.ioBytes).optional(),
      /** Send `first` only if it is the whole file: the proxy expects a delta or a neighbour to serve the rest. */
      wholeOnly: flag,
    }),
    // `created` holds the facts of a creation. A file sent whole always has its hash.
    result: lookup.extend({ ...pinned, created: z.array(fact).optional() }),
  },
  "store.pin": {
    summary: "Keeps a version readable on this connection, even if it is replaced. ESTALE if it is gone already.",
    params: z.object({ version }),
    result: z.object({ pin: count }),
  },
  "store.release": { summary: "Ends a pin.", params: z.object({ pin: count }), result: empty },
  "store.read": {
    summary: "Returns a range of a version, short only at its end. ESTALE if that version can no longer be had.",
    params: z.object({ version, offset, length: count.max(LIMITS.ioBytes) }),
    result: packed,
  },
  "store.fetch": {
    summary: "Returns small versions whole, up to 1 MiB in all. Those that are gone or don't fit are left out.",
    params: z.object({ versions: z.array(version).max(LIMITS.pageEntries) }),
    result: z.object({ files: z.array(packed.extend({ version, hash: sha256 })) }),
  },
  "store.digest": {
    summary: "Returns a version's SHA-256, reading it through first if need be.",
    params: z.object({ version }),
    result: z.object({ hash: sha256 }),
  },
  "store.blocks": {
    summary: "Returns the SHA-256 of each of some 256 KiB blocks of a version, 32 bytes each.",
    params: z.object({ version, first: count, count: count.max(256) }),
    result: z.object({ hashes: bytes }),
  },
  "store.groups": {
    summary: "Returns the records of a version's chunk groups, from the one at index first, up to 1 MiB of them.",
    params: z.object({ version, first: count }),
    result: z.object({ records: bytes, more: z.boolean() }),
  },
  "store.chunks": {
    summary: "Returns the chunk records of some of a version's groups.",
    params: z.object({ version, groups: z.array(count).max(64) }),
    result: z.object({ records: z.array(bytes) }),
  },
  "store.stage": {
    summary: "Adds parts to an upload, starting it if need be. ESTALE if a part's basis can no longer be had.",
    params: z.object({ upload: id, size: offset, parts }),
    result: empty,
  },
  "store.staged": {
    summary: "Returns the first 1,000 ranges of an upload that have arrived, so that it can resume.",
    params: z.object({ upload: id }),
    result: z.object({ ranges: z.array(z.object({ start: offset, end: offset })), committed: z.boolean() }),
  },
  "store.abandon": { summary: "Drops an upload.", params: z.object({ upload: id }), result: empty },
  "store.commit": {
    // ENODATA says that the upload can't be assembled (a gap, a basis that is gone, a wrong hash): send it again.
    summary: "Adds an upload's last parts, verifies it and publishes it. Repeating it returns the first answer.",
    params: z.object({
      upload: id,
      path,
      ...writer,
      size: offset,
      hash: sha256,
      parts,
      /** The version that the writer saw. Replacing any other sets `overwrote`. */
      base: version,
      /** ESTALE unless this is the current version. 0 demands that the file is missing. */
      ifVersion: version.optional(),
      mtime: time.optional(),
      /** Absent: those of the file replaced, or else `createPermissions`, or else 0o644. */
      permissions: permissions.optional(),
      createPermissions: permissions.optional(),
    }),
    result: committed,
  },
  "store.unlink": {
    summary: "Deletes a file or a symbolic link.",
    params: z.object({ path, ...writer }),
    result: changed,
  },
  "store.mkdir": {
    summary: "Makes a directory.",
    params: z.object({ path, permissions: permissions.optional(), ...writer }),
    result: changed,
  },
  "store.rmdir": { summary: "Deletes an empty directory.", params: z.object({ path, ...writer }), result: changed },
  "store.rename": {
    summary: "Renames a file, a symbolic link or a directory, atomically.",
    params: z.object({ from: path, to: path, noReplace: flag, ...writer }),
    result: changed,
  },
  "store.symlink": {
    summary: "Makes a symbolic link.",
    params: z.object({ path, target: z.string(), ...writer }),
    result: changed,
  },
  "store.setattr": {
    summary: "Sets permissions or the modification time.",
    params: z.object({
      path,
      follow: z.boolean(),
      permissions: permissions.optional(),
      mtime: time.optional(),
      ...writer,
    }),
    result: changed,
  },
  "store.list": {
    summary: "Returns one page of a directory. Only a listing that fits one page is held.",
    params: z.object({
      path,
      cursor: cursor.optional(),
      /** Add whole listings of subdirectories, breadth first, up to this many entries in all. They are held too. */
      descend: count.max(4 * LIMITS.pageEntries).optional(),
      ...scope,
    }),
    // A path that is missing or no directory gives its lookup and no entries.
    result: lookup.extend({ entries: z.array(entry), cursor: cursor.optional(), below: z.array(listing).optional() }),
  },
  "store.history": {
    summary: "Returns one page of a file's versions, newest first, starting with the current one.",
    params: z.object({ path, cursor: cursor.optional(), ...scope }),
    result: z.object({ versions: z.array(pastVersion), cursor: cursor.optional() }),
  },
  "store.restore": {
    summary: "Publishes an old version's content as a new version.",
    params: z.object({ path, version, ...writer }),
    result: committed,
  },
};

/** What a proxy serves to its server. */
export const HOLDER_METHODS = {
  "holder.invalidate": {
    summary: "Says that paths changed. The answer confirms that the proxy no longer trusts what it knew of them.",
    params: z.object({ changes: z.array(change) }),
    result: empty,
  },
};

export type ServerMethods = typeof SERVER_METHODS;
export type ServerParams<K extends keyof ServerMethods> = Params<ServerMethods, K>;
export type ServerResult<K extends keyof ServerMethods> = Result<ServerMethods, K>;
