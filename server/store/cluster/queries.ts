import { LarderError } from "../../../protocol/errors.ts";
import { checkPathText } from "../../../protocol/paths.ts";
import type { Attributes, Entry, PastVersion } from "../../../protocol/schemas.ts";
import { requirePresent } from "../rules.ts";
import type { Sql } from "./database.ts";
import { attributesOf, type Node, Tree } from "./tree.ts";

/** A version, and the objects that hold its bytes. */
export interface StoredVersion {
  path: string;
  attributes: Attributes;
  objects: string[];
}

export async function listEntries(
  sql: Sql,
  path: string,
  { after = "", limit }: { after?: string; limit: number },
): Promise<{ entries: Entry[]; more: boolean }> {
  checkPathText(after);
  const tree = new Tree(sql);
  const found = await tree.lookup(path, { follow: false });
  if (requirePresent(found).kind !== "directory") throw new LarderError("ENOTDIR");
  const rows = await sql<(Node & { name: string })[]>`
    select id, name, kind, version, mtime, permissions, target, size, encode(hash, 'hex') as hash
    from larder.nodes left join lateral (
      select size, hash from larder.versions where kind = 'file' and version = nodes.version limit 1
    ) content on true
    where parent = ${tree.at(found.path)!.id} and kind is not null and name > ${after}
    order by name limit ${limit + 1}`;
  const entries = rows.slice(0, limit).map((row) => ({ name: row.name, ...attributesOf(row)! }));
  return { entries, more: rows.length > limit };
}

/** A cursor is the version below which the past ones go on. A renamed file's current version may be lower than those. */
export async function listHistory(
  sql: Sql,
  path: string,
  { cursor, limit }: { cursor?: string; limit: number },
): Promise<{ versions: PastVersion[]; cursor?: string }> {
  if (cursor !== undefined && !/^\d{1,16}$/.test(cursor)) {
    throw new LarderError("EINVAL", "that is not a cursor of this history");
  }
  const node = await new Tree(sql).load(path);
  if (!node) return { versions: [] };
  const below = Number(cursor ?? Number.MAX_SAFE_INTEGER);
  const rows = await sql<(PastVersion & { current: boolean })[]>`
    select true as current, version, size, nodes.mtime, author as by
    from larder.nodes join larder.versions using (version)
    where id = ${node.id} and kind = 'file' and ${cursor === undefined}::boolean
    union all (
      select false, version, size, mtime, author from larder.versions
      where node = ${node.id} and retired is not null and version < ${below}
      order by version desc limit ${limit + 1}
    )
    order by current desc, version desc`;
  const versions = rows.slice(0, limit).map(({ version, size, mtime, by }) => ({ version, size, mtime, by }));
  if (rows.length <= limit) return { versions };
  const last = rows[limit - 1];
  return { versions, cursor: String(last.current ? below : last.version) };
}

export async function findVersion(sql: Sql, version: number): Promise<StoredVersion | undefined> {
  const [row] = await sql<(Node & { path: string; objects: string[] })[]>`
    select 'file' as kind, versions.version, size, encode(hash, 'hex') as hash, larder.path_of(node) as path,
      case when retired is null then nodes.mtime else versions.mtime end as mtime,
      case when retired is null then nodes.permissions else versions.permissions end as permissions,
      array(select object from larder.pieces where version = versions.version order by position) as objects
    from larder.versions join larder.nodes on id = node
    where versions.version = ${version}`;
  return row && { path: row.path, attributes: attributesOf(row)!, objects: row.objects };
}
