import { type Log, LOG_LEVELS, type LogFields, type LogLevel } from "../protocol/log.ts";

export const LOG_FORMATS = ["text", "json"] as const;
export type LogFormat = (typeof LOG_FORMATS)[number];

/** Control characters, line separators and the marks that reorder text. */
const UNSAFE = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;
const URL_PASSWORD = /(:\/\/[^\s/:@]*):[^\s/]*@/g;

export interface LoggerOptions {
  level: LogLevel;
  format: LogFormat;
  /** Takes one line, without its end. Defaults to standard error. */
  write?: (line: string) => void;
}

/** A log of one line for each event, whatever its fields hold. */
export function newLogger({ level: lowest, format, write = writeError }: LoggerOptions): Log {
  return (level, message, fields = {}) => {
    if (LOG_LEVELS.indexOf(level) < LOG_LEVELS.indexOf(lowest)) return;
    const time = new Date().toISOString();
    const head = { time, level, message };
    const line = format === "json"
      ? JSON.stringify({ ...head, ...withoutPasswords(fields), ...head })
      : [time, level.toUpperCase().padEnd(5), message, ...pairsOf(withoutPasswords(fields))].join(" ");
    write(printable(line));
  };
}

/** Escapes what could end a line or drive a terminal. The escapes are JSON's, so JSON stays valid. */
export function printable(text: string): string {
  return text.replace(UNSAFE, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

function withoutPasswords(fields: LogFields): LogFields {
  const hide = (value: LogFields[string]): LogFields[string] =>
    typeof value === "string" ? value.replace(URL_PASSWORD, "$1:***@") : value;
  return Object.fromEntries(Object.entries(fields).map(([key, value]) => [key, hide(value)]));
}

function pairsOf(fields: LogFields): string[] {
  return Object.entries(fields)
    .filter(([, value]) => value !== undefined)
    .map(([key, value]) => `${key}=${/^[\w.:/@+-]+$/.test(String(value)) ? value : JSON.stringify(value)}`);
}

function writeError(line: string): void {
  const bytes = new TextEncoder().encode(`${line}\n`);
  try {
    for (let written = 0; written < bytes.length;) written += Deno.stderr.writeSync(bytes.subarray(written));
  } catch {
    // A log that has lost its reader or its disk must not stop the service.
  }
}
