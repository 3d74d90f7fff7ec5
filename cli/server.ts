import type { Command } from "commander";
import { SERVER_PORT } from "../protocol/address.ts";
import type { Ttr } from "../protocol/schemas.ts";
import { DEFAULT_ROOT, defaultRoot } from "./default_root.ts";
import { addFlags, flag } from "./flags/flag.ts";
import { type ListenFlags, listenFlags, listenOptionsOf } from "./flags/listen_flags.ts";
import { type LogFlags, logFlags, logOf } from "./flags/log_flags.ts";
import { parseTtr, type ServerFlags, serverFlags, serverOptionsOf } from "./flags/server_flags.ts";
import { clusterFlags, clusterOptionsOf, rootFlag, type StoreFlags } from "./flags/store_flags.ts";
import { runService } from "./service.ts";

export function addServer(program: Command): void {
  addFlags(
    program.command("server").description("serve a directory, or a store in PostgreSQL and S3, to proxies"),
    [rootFlag(`the directory to serve (default: ${DEFAULT_ROOT})`)],
    clusterFlags(),
    serverFlags(),
    [flag("--ttr <duration>", "how long pull proxies trust a copy, or never", { parse: parseTtr, preset: "30s" })],
    listenFlags(SERVER_PORT),
    logFlags(),
  ).action(run);
}

async function run(flags: StoreFlags & ServerFlags & ListenFlags & LogFlags & { ttr: Ttr }): Promise<void> {
  const log = logOf(flags);
  const listen = listenOptionsOf(flags);
  const store = clusterOptionsOf(flags) ?? { root: flags.root ?? defaultRoot() };
  await runService(async () => {
    const { startServer } = await import("../server/start.ts");
    const { url, close } = await startServer({ ...store, ...serverOptionsOf(flags), ttr: flags.ttr, ...listen, log });
    return { ready: `larder server listening on ${url}`, close };
  }, log);
}
