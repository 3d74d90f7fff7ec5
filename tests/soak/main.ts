import { Command } from "commander";
import { flag, oneOf } from "../../cli/flags/flag.ts";
import { parsePositiveDuration } from "../../cli/flags/server_flags.ts";
import { LarderError } from "../../protocol/errors.ts";
import { PLANTS } from "./plants.ts";
import { soak, type SoakOptions } from "./soak.ts";

function parseSeed(text: string) {
  if (!/^\d{1,7}$/.test(text)) throw new LarderError("EINVAL", "it must be a whole number of up to 7 digits");
  return Number(text);
}

const options = new Command("deno task soak")
  .description("Runs a server, 3 proxies and 50 clients through faults, and checks what they were told.")
  .addOption(
    flag("--duration <duration>", "how long the clients work", { parse: parsePositiveDuration, preset: "10m" }),
  )
  .addOption(flag("--seed <number>", "decides the work and the faults", { parse: parseSeed, preset: "1" }))
  .addOption(flag("--plant <fault>", `break a promise on purpose: ${Object.keys(PLANTS).join(", ")}`, {
    parse: oneOf(Object.keys(PLANTS)),
  }))
  .addOption(flag("--keep <dir>", "where to save the history and the logs"))
  .parse(Deno.args, { from: "user" })
  .opts<SoakOptions>();

// Left to the default, a signal would leave the disks mounted.
const interrupted = new AbortController();
for (const signal of ["SIGINT", "SIGTERM"] as const) Deno.addSignalListener(signal, () => interrupted.abort());

try {
  Deno.exit(await soak(options, interrupted.signal) ? 0 : 1);
} catch (error) {
  if (!interrupted.signal.aborted) throw error;
  Deno.exit(130);
}
