import { existsSync } from "node:fs";
import { join } from "node:path";
import type { Command } from "commander";
import { DEFAULT_ROOT, defaultRoot } from "./default_root.ts";
import { addFlags } from "./flags/flag.ts";
import { type ListenFlags, listenFlags, listenOptionsOf } from "./flags/listen_flags.ts";
import { type LogFlags, logFlags, logOf } from "./flags/log_flags.ts";
import { type CacheFlags, cacheFlags, cacheOptionsOf } from "./flags/proxy_flags.ts";
import { type ReplFlags, replFlags } from "./flags/repl_flags.ts";
import { type ServerFlags, serverFlags, serverOptionsOf } from "./flags/server_flags.ts";
import { printable } from "./logger.ts";
import { firstSignal, statusOf } from "./service.ts";

type StartFlags = ServerFlags & Partial<CacheFlags> & Omit<CacheFlags, "cacheDir"> & ListenFlags & LogFlags & ReplFlags;

export function addStart(program: Command): void {
  addFlags(
    program.command("start").description("run a server, a proxy and the REPL in one process")
      .argument("[dir]", `the directory to serve (default: ${DEFAULT_ROOT})`),
    replFlags(),
    serverFlags(),
    cacheFlags({ cacheDir: null }),
    listenFlags(0).filter((option) => !option.name().startsWith("tls-")),
    logFlags("warn"),
  ).action(run);
}

async function run(directory: string | undefined, flags: StartFlags, command: Command): Promise<void> {
  const { commands, json } = flags;
  const log = logOf(flags);
  const listen = listenOptionsOf(flags);
  const root = directory ?? defaultRoot();
  if (!existsSync(root)) Deno.mkdirSync(root, { recursive: true });
  // Ctrl-C is the REPL's: it cancels a command.
  const signalled = firstSignal(["SIGTERM", "SIGHUP"]);
  const [{ startServer }, { startProxy }, { runRepl }] = await Promise.all([
    import("../server/start.ts"),
    import("../proxy/start.ts"),
    import("../repl/repl.ts"),
  ]);
  // The server's port is for this process alone, and the REPL gets in whatever tokens the proxy has.
  const secret = crypto.randomUUID();
  const tokens = listen.tokens.length > 0 ? [...listen.tokens, { secret }] : [];
  await using server = await startServer({ root, ...serverOptionsOf(flags), tokens: [{ secret }], log });
  await using proxy = await startProxy({
    ...cacheOptionsOf({ ...flags, cacheDir: flags.cacheDir ?? join(root, ".larder", "cache") }),
    ...listen,
    server: server.url,
    serverToken: secret,
    tokens,
    log,
  });
  // A script's output is its own, unless a port was asked for.
  const isInteractive = commands === undefined && Deno.stdin.isTerminal();
  if (isInteractive || command.getOptionValueSource("port") !== "default") {
    console.log("%s", `larder serving ${printable(root)}, listening on ${proxy.url}`);
  }
  const repl = runRepl({ proxy: proxy.url, token: secret, commands, json });
  Deno.exitCode = await Promise.race([repl, signalled.then(statusOf)]);
}
