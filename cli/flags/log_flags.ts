import type { Option } from "commander";
import { type Log, LOG_LEVELS, type LogLevel } from "../../protocol/log.ts";
import { LOG_FORMATS, type LogFormat, newLogger } from "../logger.ts";
import { flag, oneOf } from "./flag.ts";

export interface LogFlags {
  logLevel: LogLevel;
  logFormat: LogFormat;
}

export function logFlags(level: LogLevel = "info"): Option[] {
  return [
    flag("--log-level <level>", LOG_LEVELS.join(", "), { parse: oneOf(LOG_LEVELS), preset: level }),
    flag("--log-format <format>", LOG_FORMATS.join(" or "), { parse: oneOf(LOG_FORMATS), preset: "text" }),
  ];
}

export function logOf(flags: LogFlags): Log {
  return newLogger({ level: flags.logLevel, format: flags.logFormat });
}
