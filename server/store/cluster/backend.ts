import { randomUUID } from "node:crypto";
import { hashBytes } from "../../../protocol/content.ts";
import { LarderError } from "../../../protocol/errors.ts";
import { Bucket } from "./bucket.ts";
import { Database, detailOf } from "./database.ts";
import { bucketAddress, type ClusterLimits, type ClusterOptions } from "./options.ts";
import { findStore, migrate, type StoreRow } from "./schema.ts";

/** The two services of one store, known to belong together. */
export interface Backend extends AsyncDisposable {
  id: string;
  database: Database;
  /** Limited to the store's own part, so that stores which share a prefix never collect each other's objects. */
  bucket: Bucket;
  limits: ClusterLimits;
}

/** Connects to both services. Unless `create` is set, the store must exist already. */
export async function openBackend(
  options: ClusterOptions,
  { limits, create }: { limits: ClusterLimits; create: boolean },
): Promise<Backend> {
  const address = bucketAddress(options);
  await using stack = new AsyncDisposableStack();
  try {
    const database = stack.use(new Database(options.store, limits));
    const store = create ? await migrate(database) : await database.run(findStore);
    if (!store) throw new LarderError("ENOENT", "the database holds no Larder store");
    const bucket = stack.use(new Bucket({ ...address, prefix: `${address.prefix}${store.id}/` }, limits));
    await pair(store, { database, bucket });
    const held = stack.move();
    return { id: store.id, database, bucket, limits, [Symbol.asyncDispose]: () => held.disposeAsync() };
  } catch (error) {
    // Only the operator sees this, and needs the service's own words: which user, database or address.
    throw error instanceof LarderError ? new LarderError(error.errno, detailOf(error)) : error;
  }
}

/** A server given the wrong bucket would publish versions that no other could read, so the right one is marked. */
async function pair(store: StoreRow, { database, bucket }: Pick<Backend, "database" | "bucket">): Promise<void> {
  const marker = store.marker ?? await mark({ database, bucket });
  if (await bucket.get(marker, (body) => Array.fromAsync(body))) return;
  throw new LarderError(
    "EINVAL",
    `this database's content is not in that bucket and prefix: there is no ${store.id}/${marker} in it`,
  );
}

/** Servers that start together may have been given different buckets. Each offers a marker, and the first counts. */
async function mark({ database, bucket }: Pick<Backend, "database" | "bucket">): Promise<string> {
  const offered = `marker-${randomUUID()}`;
  const bytes = new TextEncoder().encode("A Larder store keeps its content here. Its database names the objects.\n");
  await bucket.put(offered, { bytes, hash: hashBytes(bytes) });
  const [{ marker }] = await database.run((sql) =>
    sql<{ marker: string }[]>`update larder.store set marker = coalesce(marker, ${offered}) returning marker`
  );
  if (marker !== offered) await bucket.delete(offered);
  return marker;
}
