import { Option } from "commander";
import { parseAddress, SERVER_PORT } from "../../protocol/address.ts";
import { LarderError } from "../../protocol/errors.ts";
import type { Mode, Ttr } from "../../protocol/schemas.ts";
import { parseSize } from "../../protocol/units.ts";
import { flag, oneOf, repeatedFlag } from "./flag.ts";
import { secretFlag } from "./listen_flags.ts";
import { parsePositiveDuration, parseTtr } from "./server_flags.ts";
import { applyTrust, type TrustFlags, trustFlags } from "./tls_flags.ts";

/** Named as the options of `Proxy.open` are. */
export interface CacheFlags {
  cacheDir: string;
  cacheSize: number;
  mode: Mode;
  ttr?: Ttr;
  timeout: number;
  offlineReads?: boolean;
  prefetch: boolean;
  binaryFrames?: boolean;
  name?: string;
}

export interface UpstreamFlags extends TrustFlags {
  server: string[];
  serverToken?: string;
}

export interface CacheDefaults {
  /** With null, the command finds one itself. */
  cacheDir?: string | null;
  mode?: Mode;
  prefetch?: boolean;
}

/** How a proxy caches, whichever server it has. */
export function cacheFlags(defaults: CacheDefaults = {}): Option[] {
  const { cacheDir = "./larder-cache", mode = "check", prefetch = false } = defaults;
  return [
    flag("--cache-dir <dir>", "where the cache is", { preset: cacheDir ?? undefined }),
    flag("--cache-size <size>", "the hard limit on its content", { parse: parseCacheSize, preset: "10GiB" }),
    flag("--mode <mode>", "how copies stay fresh: check, push or pull", {
      parse: oneOf(["check", "push", "pull"]),
      preset: mode,
    }),
    flag("--ttr <duration>", "how long pull mode trusts a copy, or never (default: the server's)", { parse: parseTtr }),
    flag("--timeout <duration>", "how long the server may be silent", { parse: parsePositiveDuration, preset: "10s" }),
    new Option("--offline-reads", "open cached files read-only while the server is away"),
    new Option("--prefetch", "fetch small files ahead of a walk through a tree").default(prefetch),
    new Option("--no-prefetch", "fetch only what is opened"),
    new Option("--binary-frames", "send file bytes to and from the server raw, not as base64"),
    flag("--name <name>", "its name in a mesh, and as the writer in history"),
  ];
}

/** How a proxy reaches its server. */
export function upstreamFlags(): Option[] {
  return [
    repeatedFlag("--server <url>", "the server; repeat it for others to fall back on", {
      parse: parseAddress,
      preset: `ws://127.0.0.1:${SERVER_PORT}`,
    }),
    secretFlag("--server-token <secret>", "the token to show the server"),
    ...trustFlags(),
  ];
}

export function cacheOptionsOf(flags: CacheFlags): CacheFlags {
  const { cacheDir, cacheSize, mode, ttr, timeout, offlineReads, prefetch, binaryFrames, name } = flags;
  return { cacheDir, cacheSize, mode, ttr, timeout, offlineReads, prefetch, binaryFrames, name };
}

/** Also makes the process trust `--tls-ca`. */
export function upstreamOptionsOf(flags: UpstreamFlags): Omit<UpstreamFlags, "tlsCa"> {
  applyTrust(flags);
  return { server: flags.server, serverToken: flags.serverToken };
}

function parseCacheSize(text: string): number {
  const bytes = parseSize(text);
  if (bytes === 0) throw new LarderError("EINVAL", "it must be larger than 0");
  return bytes;
}
