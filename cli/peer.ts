import { join } from "node:path";
import type { Command } from "commander";
import { PROXY_PORT } from "../protocol/address.ts";
import { LarderError } from "../protocol/errors.ts";
import { checkMemberName } from "../proxy/mesh/membership.ts";
import { DEFAULT_ROOT, defaultRoot } from "./default_root.ts";
import { addFlags } from "./flags/flag.ts";
import { type ListenFlags, listenFlags, listenOptionsOf } from "./flags/listen_flags.ts";
import { type LogFlags, logFlags, logOf } from "./flags/log_flags.ts";
import { type MeshFlags, meshFlags, meshOptionsOf } from "./flags/mesh_flags.ts";
import { type CacheFlags, cacheFlags, cacheOptionsOf } from "./flags/proxy_flags.ts";
import { type ServerFlags, serverFlags, serverOptionsOf } from "./flags/server_flags.ts";
import { rootFlag } from "./flags/store_flags.ts";
import { applyTrust, type TrustFlags, trustFlags } from "./flags/tls_flags.ts";
import { printable } from "./logger.ts";
import { runService } from "./service.ts";

interface PeerFlags extends Omit<CacheFlags, "cacheDir">, MeshFlags, ServerFlags, ListenFlags, TrustFlags, LogFlags {
  root?: string;
  cacheDir?: string;
}

export function addPeer(program: Command): void {
  addFlags(
    program.command("peer").description("serve a directory to a mesh, and cache the other members' files"),
    [rootFlag(`the directory of master copies (default: ${DEFAULT_ROOT})`)],
    meshFlags(),
    serverFlags(),
    cacheFlags({ cacheDir: null }),
    listenFlags(PROXY_PORT),
    trustFlags(),
    logFlags(),
  ).action(run);
}

async function run(flags: PeerFlags): Promise<void> {
  const { name } = flags;
  if (name === undefined) throw new LarderError("EINVAL", "a peer needs --name: other members know its files by it");
  checkMemberName(name);
  const log = logOf(flags);
  const listen = listenOptionsOf(flags);
  const mesh = meshOptionsOf(flags, listen);
  applyTrust(flags);
  const root = flags.root ?? defaultRoot();
  const cache = cacheOptionsOf({ ...flags, cacheDir: flags.cacheDir ?? join(root, ".larder", "cache") });
  await runService(async () => {
    const { startPeer } = await import("./start_peer.ts");
    const { url, close } = await startPeer({
      ...serverOptionsOf(flags),
      ...cache,
      ...listen,
      ...mesh,
      root,
      name,
      log,
    });
    return { ready: `larder peer ${printable(name)} listening on ${url}`, close };
  }, log);
}
