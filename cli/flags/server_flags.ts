import type { Option } from "commander";
import { LarderError } from "../../protocol/errors.ts";
import type { Ttr } from "../../protocol/schemas.ts";
import { parseDuration, parseSize } from "../../protocol/units.ts";
import { flag } from "./flag.ts";

/** Named as the options of `startServer` are. */
export interface ServerFlags {
  lease: number;
  historyAge: number;
  historySize: number;
}

/** A server's settings but for `--ttr`, which a command that is also a proxy gets from the proxy's flags. */
export function serverFlags(): Option[] {
  return [
    flag("--lease <duration>", "how long a silent push proxy can delay a writer", {
      parse: parsePositiveDuration,
      preset: "5s",
    }),
    flag("--history-age <duration>", "how long replaced versions are kept", { parse: parseDuration, preset: "30d" }),
    flag("--history-size <size>", "how much space they may take", { parse: parseSize, preset: "10GiB" }),
  ];
}

export function serverOptionsOf({ lease, historyAge, historySize }: ServerFlags): ServerFlags {
  return { lease, historyAge, historySize };
}

export function parseTtr(text: string): Ttr {
  return text.trim().toLowerCase() === "never" ? "never" : parseDuration(text);
}

export function parsePositiveDuration(text: string): number {
  const ms = parseDuration(text);
  if (ms === 0) throw new LarderError("EINVAL", "it must be longer than 0");
  return ms;
}
