import type { Command } from "commander";
import { PROXY_PORT } from "../protocol/address.ts";
import { addFlags } from "./flags/flag.ts";
import { type ListenFlags, listenFlags, listenOptionsOf } from "./flags/listen_flags.ts";
import { type LogFlags, logFlags, logOf } from "./flags/log_flags.ts";
import { type MeshFlags, meshFlags, meshOptionsOf } from "./flags/mesh_flags.ts";
import {
  type CacheFlags,
  cacheFlags,
  cacheOptionsOf,
  type UpstreamFlags,
  upstreamFlags,
  upstreamOptionsOf,
} from "./flags/proxy_flags.ts";
import { runService } from "./service.ts";

export function addProxy(program: Command): void {
  addFlags(
    program.command("proxy").description("cache a server's files, and serve them to clients"),
    upstreamFlags(),
    cacheFlags(),
    meshFlags(),
    listenFlags(PROXY_PORT),
    logFlags(),
  ).action(run);
}

async function run(flags: UpstreamFlags & CacheFlags & MeshFlags & ListenFlags & LogFlags): Promise<void> {
  const log = logOf(flags);
  const listen = listenOptionsOf(flags);
  const mesh = meshOptionsOf(flags, listen);
  const options = { ...upstreamOptionsOf(flags), ...cacheOptionsOf(flags), ...listen, ...mesh, log };
  await runService(async () => {
    const { startProxy } = await import("../proxy/start.ts");
    const proxy = await startProxy(options);
    return { ready: `larder proxy listening on ${proxy.url}`, close: () => proxy.close() };
  }, log);
}
