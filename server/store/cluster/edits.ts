// Each change to the namespace, as statements in a transaction that holds the locks of its paths.
import { Buffer } from "node:buffer";
import { EMPTY_HASH } from "../../../protocol/content.ts";
import { LarderError } from "../../../protocol/errors.ts";
import { nameOf, parentOf } from "../../../protocol/paths.ts";
import type { Attributes } from "../../../protocol/schemas.ts";
import * as rules from "../rules.ts";
import type { Commit } from "../store.ts";
import type { Sql } from "./database.ts";
import type { Draft, Effect } from "./publisher.ts";
import { findVersion } from "./queries.ts";
import type { Node } from "./tree.ts";

export type Versioned = Effect & { version: number };

interface NewVersion {
  by: string;
  size: number;
  hash: string;
  objects: readonly string[];
  /** Whether this server has just seen to it that the bucket has them. */
  isUploaded?: boolean;
  mtime?: number;
  permissions: number;
}

export async function create(draft: Draft, options: { by: string; permissions?: number }): Promise<Effect> {
  rules.requireAbsent(draft.found[0]);
  const { by, permissions = rules.FILE_PERMISSIONS } = options;
  await addVersion(draft, { by, permissions, size: 0, hash: EMPTY_HASH, objects: [] });
  return { altered: "names" };
}

export async function commit(draft: Draft, commit: Commit & { objects: readonly string[] }): Promise<Versioned> {
  rules.checkCommit(draft.found[0], commit.ifVersion);
  const replaced = draft.found[0].attributes;
  const permissions = commit.permissions ?? replaced?.permissions ?? commit.createPermissions ?? rules.FILE_PERMISSIONS;
  const effect = await addVersion(draft, { ...commit, permissions, isUploaded: true });
  return replaced && replaced.version !== commit.base ? { ...effect, overwrote: replaced.version } : effect;
}

export async function restore(draft: Draft, { by, version }: { by: string; version: number }): Promise<Versioned> {
  const [found] = draft.found;
  rules.checkCommit(found, undefined);
  const past = await findVersion(draft.sql, version);
  if (past?.path !== found.path) throw new LarderError("ENOENT", `its history has no version ${version}`);
  const { size, hash } = past.attributes;
  const { permissions } = found.attributes ?? past.attributes;
  return await addVersion(draft, { by, size, hash: hash!, objects: past.objects, permissions });
}

export async function mkdir(draft: Draft, { permissions }: { permissions?: number }): Promise<Effect> {
  rules.requireAbsent(draft.found[0]);
  await putNode(draft, { kind: "directory", permissions: permissions ?? rules.DIRECTORY_PERMISSIONS });
  return { altered: "names" };
}

export async function symlink(draft: Draft, { target }: { target: string }): Promise<Effect> {
  rules.checkTarget(target);
  rules.requireAbsent(draft.found[0]);
  await putNode(draft, { kind: "symlink", permissions: 0o777, target });
  return { altered: "names" };
}

export async function unlink({ sql, tree, found: [found] }: Draft): Promise<Effect> {
  rules.checkUnlink(found);
  await removeNode(sql, tree.at(found.path)!);
  return { altered: "names" };
}

export async function rmdir({ sql, tree, found: [found] }: Draft): Promise<Effect> {
  rules.checkRmdir(found);
  const node = tree.at(found.path)!;
  await requireEmpty(sql, node);
  await removeNode(sql, node);
  return { altered: "names" };
}

/** Moves one row. Descendants and histories hang on its id, so they follow without being touched. */
export async function rename(
  { sql, tree, found: [from, to] }: Draft,
  options: { noReplace?: boolean },
): Promise<Effect> {
  rules.checkRename(from, to, options);
  if (from.path === to.path) return { altered: "nothing" };
  const moved = tree.at(from.path)!;
  const replaced = tree.at(to.path);
  if (replaced?.kind === "directory") await requireEmpty(sql, replaced);
  await Promise.all([
    retire(sql, replaced),
    replaced && sql`select larder.absorb(${moved.id}, ${replaced.id})`.execute(),
    sql`
      update larder.nodes set parent = ${tree.at(parentOf(to.path))!.id}, name = ${nameOf(to.path)}
      where id = ${moved.id}`.execute(),
  ]);
  return { altered: "names" };
}

export async function setattr(
  { sql, tree, found: [found] }: Draft,
  { permissions, mtime }: { permissions?: number; mtime?: number },
): Promise<Effect> {
  const { kind } = rules.requirePresent(found);
  if (kind === "symlink" && permissions !== undefined) {
    throw new LarderError("ENOTSUP", "a symbolic link has no permissions of its own");
  }
  await sql`
    update larder.nodes
    set permissions = coalesce(${permissions ?? null}, permissions),
      mtime = coalesce(${mtime === undefined ? null : Math.floor(mtime)}, mtime)
    where id = ${tree.at(found.path)!.id}`;
  return { altered: "attributes" };
}

/** The number is drawn under the path's lock, so it is higher than that of every commit which ended before. */
async function addVersion(draft: Draft, added: NewVersion): Promise<Versioned> {
  const { sql, tree, found: [found] } = draft;
  // PostgreSQL's text can hold neither a NUL nor half a surrogate pair.
  const author = added.by.toWellFormed().replaceAll("\0", "\ufffd");
  const [, [{ version }]] = await Promise.all([
    retire(sql, tree.at(found.path)),
    sql<{ version: number }[]>`
      with node as (${putNode(draft, { kind: "file", mtime: added.mtime, permissions: added.permissions })}),
      added as (
        insert into larder.versions (version, node, size, hash, author, mtime, permissions)
        select version, id, ${added.size}, ${Buffer.from(added.hash, "hex")}, ${author}, mtime, permissions from node
      ), pieces as (
        insert into larder.pieces (version, position, object)
        select version, position, object
        from node, unnest(${added.objects}::text[]) with ordinality listed (object, position)
      ), stored as (
        update larder.objects set stored = true, used = null
        where name = any(${added.isUploaded ? added.objects : []}::text[]) and not stored
      )
      select version from node`.execute(),
  ]);
  return { altered: found.attributes ? "content" : "names", version };
}

/** Writes the node at the draft's path, over the file or the ghost that is there. */
function putNode(
  { sql, tree, found: [{ path }] }: Draft,
  { kind, permissions, mtime = Date.now(), target }: Pick<Attributes, "kind" | "permissions"> & Partial<Attributes>,
) {
  return sql`
    insert into larder.nodes (parent, name, kind, version, mtime, permissions, target)
    values (
      ${tree.at(parentOf(path))!.id}, ${nameOf(path)}, ${kind},
      case when ${kind === "file"}::boolean then nextval('larder.version_numbers') else 0 end,
      ${Math.floor(mtime)}, ${permissions}, ${target ?? null}
    )
    on conflict (parent, name) do update
    set kind = excluded.kind, version = excluded.version, mtime = excluded.mtime, permissions = excluded.permissions,
      target = excluded.target
    returning id, version, mtime, permissions`;
}

/** Moves a file's current version into its history. */
function retire(sql: Sql, node: Node | undefined): Promise<unknown> | undefined {
  if (node?.kind !== "file") return undefined;
  return sql`
    update larder.versions set retired = clock_timestamp(), mtime = ${node.mtime}, permissions = ${node.permissions}
    where version = ${node.version}`.execute();
}

/** Leaves a ghost only if there is a history to keep. */
function removeNode(sql: Sql, node: Node): Promise<unknown> {
  return Promise.all([
    retire(sql, node),
    sql`update larder.nodes set kind = null, version = 0, target = null where id = ${node.id}`.execute(),
    sql`
      delete from larder.nodes where id = ${node.id}
        and not exists (select from larder.versions where node = ${node.id})
        and not exists (select from larder.nodes where parent = ${node.id})`.execute(),
  ]);
}

async function requireEmpty(sql: Sql, directory: Node): Promise<void> {
  const entries = await sql`select from larder.nodes where parent = ${directory.id} and kind is not null limit 1`;
  if (entries.length > 0) throw new LarderError("ENOTEMPTY");
}
