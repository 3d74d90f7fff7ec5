import { z } from "zod";
import { LIMITS, MESH_LIMITS } from "./limits.ts";
import type { Params, Result } from "./rpc/methods.ts";
import { count, empty, offset, packed, sha256, time, version } from "./schemas.ts";

/** Of a flood, or of one run of a member. */
const id = z.string().regex(/^[\w-]{8,64}$/);
const name = z.string().min(1).max(MESH_LIMITS.nameChars);
const url = z.string().max(2_048);
const path = z.string().max(LIMITS.pathBytes);
const store = z.string().max(2 * MESH_LIMITS.nameChars);
/** The members to pass through, in order. The last is the one that is meant. */
const route = z.array(id).max(MESH_LIMITS.hops);
/** `ttl` counts the links that it may still cross, this one included. */
const flood = { id, ttl: count.min(1).max(MESH_LIMITS.hops) };

const member = z.object({ id, name, url });
export type Member = z.output<typeof member>;

/** Which bytes: a version, and a path at which its copies may be filed. */
const wanted = z.object({ store, path, version, size: offset });
export type Wanted = z.output<typeof wanted>;

const question = z.discriminatedUnion("about", [
  // Who has a master or a valid copy that matches, at or below `within`?
  z.object({ about: z.literal("files"), pattern: z.string().max(MESH_LIMITS.patternChars), within: path }),
  // Where is the peer of this name?
  z.object({ about: z.literal("origin"), origin: name }),
  // Who has a whole copy of this file, however old?
  z.object({ about: z.literal("copy"), origin: name, path }),
  // Who has this version, or is downloading it with a lower ticket?
  wanted.extend({ about: z.literal("version"), ticket: z.number().min(0).max(2 ** 50) }),
]);
export type Query = z.output<typeof question>;

const file = wanted.extend({
  /** A peer's name, or `""` for the server of a proxy. */
  origin: z.string().max(MESH_LIMITS.nameChars),
  mtime: time,
  permissions: count,
  hash: sha256.optional(),
  master: z.boolean(),
});
export type HeldFile = z.output<typeof file>;

/** One member's "I have it". With no `url`, it can be reached only along `route`. */
const reply = z.object({
  holder: name,
  url: url.optional(),
  route,
  file: file.optional(),
  /** The version is still being downloaded. */
  partial: z.boolean().optional(),
});
export type Reply = z.output<typeof reply>;

/** What members of a mesh serve to each other, in both directions of a connection to `/mesh`. */
export const MESH_METHODS = {
  "mesh.join": {
    summary: "Exchanges names and addresses. With link, the two become neighbours; without, the caller only reads.",
    params: member.extend({ link: z.boolean() }),
    result: member,
  },
  "mesh.ping": { summary: "Shows that the link is alive.", params: z.object({}), result: empty },
  "mesh.query": {
    summary: "Floods a question, and returns the replies that come back within wait milliseconds.",
    params: z.object({ ...flood, wait: count.max(MESH_LIMITS.findMs), question }),
    result: z.object({ replies: z.array(reply).max(MESH_LIMITS.replies), truncated: z.boolean() }),
  },
  "mesh.invalidate": {
    summary: "Floods the paths at which an origin's files changed. With no origin: a flood may have been missed.",
    params: z.object({
      ...flood,
      origin: name.optional(),
      changes: z.array(z.object({ path, tree: z.boolean() })).max(LIMITS.pageEntries),
    }),
    result: empty,
  },
  "mesh.read": {
    summary: "Returns one 256 KiB block of a version, from this member or along a route. ENODATA if it is not there.",
    params: wanted.extend({ block: count, route }),
    result: packed,
  },
};

export type MeshMethods = typeof MESH_METHODS;
export type MeshParams<K extends keyof MeshMethods> = Params<MeshMethods, K>;
export type MeshResult<K extends keyof MeshMethods> = Result<MeshMethods, K>;
