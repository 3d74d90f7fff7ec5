import { randomUUID } from "node:crypto";
import { parentOf } from "../../../protocol/paths.ts";
import type { Change } from "../../../protocol/schemas.ts";
import type { Fact, Lookup } from "../../../protocol/server_methods.ts";
import { RECEIPT_MS, withParents } from "../rules.ts";
import type { Author, Changed } from "../store.ts";
import type { ClusterCoordinator } from "./coordinator.ts";
import { type Database, Overtaken, type Sql } from "./database.ts";
import type { Posted } from "./outbox.ts";
import { PathLocks } from "./path_locks.ts";
import { checkFormat } from "./schema.ts";
import { Tree } from "./tree.ts";

/** A change under way. Its paths are locked, and `found` and `tree` show them as they are. */
export interface Draft {
  sql: Sql;
  tree: Tree;
  found: Lookup[];
}

/** What a change did. */
export interface Effect {
  /** Whether it made, replaced or removed names in directories, replaced a file's content, or set attributes. */
  altered: "names" | "content" | "attributes" | "nothing";
  version?: number;
  overwrote?: number;
}

export interface Plan<T extends Effect> {
  paths: string[];
  follow: boolean;
  author: Author;
  /** The id under which a caller may repeat the change. */
  upload?: string;
  make(draft: Draft): Promise<T>;
}

export type Published<T extends Effect> = Changed & Omit<T, "altered">;

/** `paths` are resolved. `detours` are those that were asked for, where links made them differ. */
type Outcome<T extends Effect> = { paths: string[]; detours?: string[]; effect: T };
type Concluded<T extends Effect> = { result: Published<T>; posted?: Posted };

/** Long past the last retry of a change whose id never leaves this server. */
const PRIVATE_RECEIPT_MS = 10 * 60_000;

/**
 * Makes each change exactly once. Its transaction also writes a receipt, which any later attempt finds, and a notice
 * for every other server that gives leases, which therefore learns of the change even if this server dies next.
 */
export class Publisher {
  #database: Database;
  #coordinator: ClusterCoordinator;

  constructor(database: Database, coordinator: ClusterCoordinator) {
    this.#database = database;
    this.#coordinator = coordinator;
  }

  async publish<T extends Effect>({ paths, follow, author, upload, make }: Plan<T>): Promise<Published<T>> {
    const receipt = upload ?? `:${randomUUID()}`;
    // Most paths have no links, so the first attempt locks them as they are spelled.
    let locks = locksFor(receipt, paths.map((path) => ({ path })));
    let reachedCommit = false;
    try {
      return this.#finish(
        await this.#database.transaction(async (sql) => {
          const tree = new Tree(sql);
          const [, earlier] = await Promise.all([
            locks.take(sql).execute(),
            findReceipt<T>(sql, receipt),
            checkFormat(sql),
            ...paths.map((path) => tree.load(path)),
          ]);
          if (earlier) {
            earlier.paths.forEach((path) => author.guard(path));
            return await this.#conclude(sql, earlier);
          }
          const found: Lookup[] = [];
          for (const path of paths) found.push(await tree.lookup(path, { follow }));
          const needed = locksFor(receipt, found);
          if (!locks.includes(needed)) {
            locks = needed;
            throw new Overtaken();
          }
          found.forEach(({ path }) => author.guard(path));
          const detours = paths.filter((path, index) => path !== found[index].path);
          const outcome = {
            paths: found.map(({ path }) => path),
            detours: detours.length > 0 ? detours : undefined,
            effect: await make({ sql, tree, found }),
          };
          const [, , concluded] = await Promise.all([
            writeReceipt(sql, receipt, { outcome, keepMs: upload ? RECEIPT_MS : PRIVATE_RECEIPT_MS }),
            outcome.effect.altered === "names" && touchParents(sql, tree, outcome.paths),
            this.#conclude(sql, outcome),
          ]);
          reachedCommit = true;
          return concluded;
        }),
      );
    } catch (error) {
      if (reachedCommit) this.#coordinator.doubt();
      throw error;
    }
  }

  /** What the change with this id did. It is posted again, since its server may have died before it was confirmed. */
  async recall<T extends Effect>(upload: string): Promise<Published<T> | undefined> {
    const concluded = await this.#database.run(async (sql) => {
      const earlier = await findReceipt<T>(sql, upload);
      return earlier && await this.#conclude(sql, earlier);
    });
    return concluded && this.#finish(concluded);
  }

  async #conclude<T extends Effect>(sql: Sql, { paths, detours = [], effect }: Outcome<T>): Promise<Concluded<T>> {
    const { altered, ...numbers } = effect;
    const shallow = altered === "attributes";
    const affected = shallow ? paths : withParents(paths);
    const changes = affected.map((path, index): Change => ({ path, tree: index < paths.length && !shallow }));
    // A proxy that has yet to confirm that a link was redirected still knows these names by the old target.
    changes.push(...detours.map((path) => ({ path, tree: !shallow })));
    const [posted, facts] = await Promise.all([
      altered === "nothing" ? undefined : this.#coordinator.outbox.post(sql, changes),
      readFacts(sql, affected),
    ]);
    return { result: { facts, ...numbers }, posted };
  }

  #finish<T extends Effect>({ result, posted }: Concluded<T>): Published<T> {
    if (posted) this.#coordinator.outbox.track(posted);
    return result;
  }
}

function locksFor(receipt: string, lookups: Lookup[]): PathLocks {
  const locks = new PathLocks().ownReceipt(receipt);
  for (const { path, via = [] } of lookups) {
    locks.own(path);
    for (const link of via) locks.share(link);
  }
  return locks;
}

/** It rewrites the row, so that a repeat waits for a synchronous standby that the first attempt may not have reached. */
async function findReceipt<T extends Effect>(sql: Sql, id: string): Promise<Outcome<T> | undefined> {
  const [row] = await sql<{ outcome: Outcome<T> }[]>`
    update larder.receipts set expires = expires where id = ${id} returning outcome`.execute();
  return row?.outcome;
}

function writeReceipt(sql: Sql, id: string, { outcome, keepMs }: { outcome: Outcome<Effect>; keepMs: number }) {
  return sql`
    insert into larder.receipts (id, outcome, expires)
    values (${id}, ${JSON.stringify(outcome)}::text::jsonb, now() + ${keepMs} * interval '1ms')`.execute();
}

/** It comes last because it is the one lock that changes to different names share, and in order so as not to deadlock. */
function touchParents(sql: Sql, tree: Tree, paths: string[]): Promise<unknown> {
  const ids = [...new Set(paths.map((path) => tree.at(parentOf(path))!.id))].sort((a, b) => a - b);
  return Promise.all(ids.map((id) => sql`update larder.nodes set mtime = ${Date.now()} where id = ${id}`.execute()));
}

async function readFacts(sql: Sql, paths: string[]): Promise<Fact[]> {
  const tree = new Tree(sql);
  const facts: Fact[] = [];
  for (const path of paths) facts.push(await tree.fact(path));
  return facts;
}
