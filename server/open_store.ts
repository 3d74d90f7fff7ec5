import { LarderError } from "../protocol/errors.ts";
import type { Log } from "../protocol/log.ts";
import type { ClusterOptions } from "./store/cluster/options.ts";
import { DirectoryStore } from "./store/directory/directory_store.ts";
import type { Retention, Store } from "./store/store.ts";

/** Either `root`, or `store` and `blobs`. */
export interface StoreOptions extends Partial<ClusterOptions>, Partial<Retention> {
  /** The directory to serve. */
  root?: string;
  log?: Log;
}

/**
 * Opens the store that the options name. The cluster store's libraries are loaded only if it is the one.
 * Without `create`, a database must hold a store already. A directory is one as it stands.
 */
export async function openStore(options: StoreOptions, { create = true } = {}): Promise<Store> {
  const { root, store, blobs } = options;
  if (root !== undefined && store === undefined && blobs === undefined) {
    return await DirectoryStore.open(root, options).catch((error: unknown) => {
      throw error instanceof LarderError ? error.during(`serve ${root}`) : error;
    });
  }
  if (root !== undefined || store === undefined || blobs === undefined) {
    throw new LarderError("EINVAL", "a server needs either root, or both store and blobs");
  }
  const { ClusterStore } = await import("./store/cluster/cluster_store.ts");
  return await ClusterStore.open({ ...options, store, blobs }, { create });
}
