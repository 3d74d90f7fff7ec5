import type { Option } from "commander";
import { LarderError } from "../../protocol/errors.ts";
import type { ClusterOptions } from "../../server/store/cluster/options.ts";
import { flag } from "./flag.ts";

export interface StoreFlags {
  root?: string;
  store?: string;
  blobs?: string;
  s3Endpoint?: string;
}

export function rootFlag(description = "the directory to serve"): Option {
  return flag("--root <dir>", description);
}

/** Where a cluster store is. */
export function clusterFlags(): Option[] {
  return [
    flag("--store <url>", "keep names and versions in PostgreSQL: postgres://USER@HOST/DATABASE"),
    flag("--blobs <url>", "keep content in S3: s3://BUCKET/PREFIX, with credentials from the AWS_* variables"),
    flag("--s3-endpoint <url>", "the S3 service, if it is not Amazon's"),
  ];
}

/** The cluster store that the flags name, if they name one. */
export function clusterOptionsOf({ root, store, blobs, s3Endpoint }: StoreFlags): ClusterOptions | undefined {
  if (store === undefined && blobs === undefined && s3Endpoint === undefined) return undefined;
  if (root !== undefined) throw new LarderError("EINVAL", "give either --root, or --store and --blobs");
  if (store === undefined || blobs === undefined) throw new LarderError("EINVAL", "--store and --blobs go together");
  return { store, blobs, s3Endpoint };
}
