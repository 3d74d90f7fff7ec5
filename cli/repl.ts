import type { Command } from "commander";
import { parseAddress, PROXY_PORT } from "../protocol/address.ts";
import { LarderError } from "../protocol/errors.ts";
import { addFlags, flag } from "./flags/flag.ts";
import { secretFlag } from "./flags/listen_flags.ts";
import { type ReplFlags, replFlags } from "./flags/repl_flags.ts";
import { applyTrust, type TrustFlags, trustFlags } from "./flags/tls_flags.ts";

export function addRepl(program: Command): void {
  addFlags(
    program.command("repl").description("work with a proxy's files at a prompt, or run a script")
      .argument("[script]", "a file of commands (default: standard input)"),
    [
      flag("--proxy <url>", "the proxy", { parse: parseAddress, preset: `ws://127.0.0.1:${PROXY_PORT}` }),
      secretFlag("--token <secret>", "the token to show the proxy"),
    ],
    trustFlags(),
    replFlags(),
  ).action(run);
}

async function run(
  script: string | undefined,
  flags: ReplFlags & TrustFlags & { proxy: string; token?: string },
): Promise<void> {
  const { proxy, token, commands, json } = flags;
  if (script !== undefined && commands !== undefined) throw new LarderError("EINVAL", "give either a script or -c");
  applyTrust(flags);
  const { runRepl } = await import("../repl/repl.ts");
  Deno.exitCode = await runRepl({ proxy, token, script, commands, json });
}
