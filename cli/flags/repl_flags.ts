import { Option } from "commander";
import { flag } from "./flag.ts";

export interface ReplFlags {
  commands?: string;
  json?: boolean;
}

export function replFlags(): Option[] {
  return [
    flag("-c, --commands <commands>", "run these commands and exit"),
    new Option("--json", "print one JSON object for each command"),
  ];
}
