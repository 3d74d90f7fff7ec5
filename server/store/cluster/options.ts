import { LarderError } from "../../../protocol/errors.ts";
import type { CLUSTER_LIMITS } from "../../../protocol/limits.ts";

interface Credentials {
  accessKeyId: string;
  secretAccessKey: string;
  sessionToken?: string;
  region?: string;
}

/** Where a cluster keeps its state. */
export interface ClusterOptions {
  /** The database: `postgres://USER:PASSWORD@HOST/DATABASE`. */
  store: string;
  /** The content: `s3://BUCKET/PREFIX`. */
  blobs: string;
  /** The S3 service, if it is not Amazon's. */
  s3Endpoint?: string;
  /** Absent: those in the `AWS_*` variables. No file or metadata service is ever asked. */
  credentials?: Credentials;
}

export type ClusterLimits = Record<keyof typeof CLUSTER_LIMITS, number>;

export interface BucketAddress {
  /** The bucket's own URL, ending in `/`. */
  url: string;
  /** Empty, or ending in `/`. */
  prefix: string;
  credentials: Credentials & { region: string };
}

const variable = (name: string): string | undefined => Deno.env.get(name) || undefined;

// The messages below never quote a URL, since a mistyped one may hold a password anywhere.

export function bucketAddress(options: ClusterOptions): BucketAddress {
  const [, bucket, path = ""] = /^s3:\/\/([a-z0-9][\w.-]*)(?:\/([\w./=-]*))?$/i.exec(options.blobs) ?? [];
  const names = path.split("/").filter((name) => name !== "");
  if (!bucket || names.some((name) => name === "." || name === "..")) {
    throw new LarderError("EINVAL", "blobs must be s3://BUCKET/PREFIX, spelled with letters, digits and . _ - = only");
  }
  const credentials = options.credentials ?? credentialsFromEnvironment();
  // These go into headers, and the error for a value that can't would quote it.
  if (![credentials.accessKeyId, credentials.sessionToken ?? ""].every((value) => /^[ -~]*$/.test(value.trim()))) {
    throw new LarderError("EINVAL", "the S3 access key and session token must each be one line of printable ASCII");
  }
  const region = credentials.region ?? variable("AWS_REGION") ?? variable("AWS_DEFAULT_REGION") ?? "us-east-1";
  if (!/^[\w-]+$/.test(region)) throw new LarderError("EINVAL", `${JSON.stringify(region)} is not an S3 region`);
  const endpoint = options.s3Endpoint ?? variable("AWS_ENDPOINT_URL_S3") ?? variable("AWS_ENDPOINT_URL");
  return {
    url: endpoint === undefined ? amazonUrl(bucket, region) : `${checkedEndpoint(endpoint)}/${bucket}/`,
    prefix: names.map((name) => `${name}/`).join(""),
    credentials: { ...credentials, region },
  };
}

function credentialsFromEnvironment(): Credentials {
  const accessKeyId = variable("AWS_ACCESS_KEY_ID");
  const secretAccessKey = variable("AWS_SECRET_ACCESS_KEY");
  if (!accessKeyId || !secretAccessKey) {
    throw new LarderError("EINVAL", "S3 needs credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY");
  }
  return { accessKeyId, secretAccessKey, sessionToken: variable("AWS_SESSION_TOKEN") };
}

function amazonUrl(bucket: string, region: string): string {
  // Amazon's wildcard certificate doesn't cover a bucket whose name holds a dot.
  const host = `s3.${region}.amazonaws.com`;
  return bucket.includes(".") ? `https://${host}/${bucket}/` : `https://${bucket}.${host}/`;
}

function checkedEndpoint(endpoint: string): string {
  const url = URL.parse(endpoint);
  if (!url || !["http:", "https:"].includes(url.protocol) || url.username || url.password || url.search) {
    throw new LarderError("EINVAL", "the S3 endpoint must be an http:// or https:// URL, with no user or query");
  }
  return url.origin + url.pathname.replace(/\/+$/, "");
}
