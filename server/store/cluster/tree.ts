import { Buffer } from "node:buffer";
import { joinPath, namesOf } from "../../../protocol/paths.ts";
import type { Attributes } from "../../../protocol/schemas.ts";
import type { Fact, Lookup } from "../../../protocol/server_methods.ts";
import { resolvePath } from "../resolve.ts";
import type { Sql } from "./database.ts";
import { ROOT } from "./schema.ts";

/** A row of `larder.nodes`, with what `larder.versions` says of a file. */
export interface Node {
  id: number;
  /** Null for a ghost. */
  kind: Attributes["kind"] | null;
  version: number;
  mtime: number;
  permissions: number;
  target: string | null;
  size: number | null;
  hash: string | null;
  /** The names of a file's objects, if they were asked for. */
  objects?: string[] | null;
}

export function attributesOf(node: Node | undefined): Attributes | undefined {
  if (!node?.kind) return undefined;
  const { kind, version, mtime, permissions, target, size, hash } = node;
  const common = { kind, version, mtime, permissions };
  if (kind === "file") return { ...common, size: size!, hash: hash! };
  return kind === "symlink" ? { ...common, size: Buffer.byteLength(target!), target: target! } : { ...common, size: 0 };
}

/** Reads nodes by path and remembers them. One query, and so one snapshot, reads a path up to its first link. */
export class Tree {
  #sql: Sql;
  #withObjects: boolean;
  #nodes = new Map<string, Node | undefined>();

  constructor(sql: Sql, { withObjects = false } = {}) {
    this.#sql = sql;
    this.#withObjects = withObjects;
  }

  async lookup(path: string, { follow }: { follow: boolean }): Promise<Lookup> {
    await this.load(path);
    return await resolvePath(path, { follow, at: async (step) => attributesOf(await this.load(step)) });
  }

  async fact(path: string): Promise<Fact> {
    const attributes = attributesOf(await this.load(path));
    return attributes ? { path, attributes } : { path };
  }

  /** The node or ghost at a resolved path that has been read already. */
  at(path: string): Node | undefined {
    return this.#nodes.get(path);
  }

  /** The node or ghost at a resolved path. The query, if one is needed, is sent before this returns. */
  async load(path: string): Promise<Node | undefined> {
    if (this.#nodes.has(path)) return this.#nodes.get(path);
    const names = namesOf(path);
    const trail = await this.#sql<Node[]>`
      with recursive trail as (
        select 0 as depth, root.* from larder.nodes root where id = ${ROOT}
        union all
        select depth + 1, child.* from trail, lateral (
          select * from larder.nodes where parent = trail.id and name = (${names}::text[])[depth + 1] limit 1
        ) child
      )
      select id, kind, trail.version, trail.mtime, trail.permissions, target, size, encode(hash, 'hex') as hash,
        case when ${this.#withObjects}::boolean and kind = 'file' then
          array(select object from larder.pieces where version = trail.version order by position)
        end as objects
      from trail left join lateral (
        select size, hash from larder.versions where kind = 'file' and version = trail.version limit 1
      ) content on true
      order by depth`.execute();
    for (let depth = 0, here = ""; depth <= names.length; here = joinPath(here, names[depth++])) {
      // What was read first stays, so that one lookup never sees a name in two states.
      if (!this.#nodes.has(here)) this.#nodes.set(here, trail[depth]);
    }
    return this.#nodes.get(path);
  }
}
