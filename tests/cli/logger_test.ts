import assert from "node:assert/strict";
import { type LogFormat, newLogger } from "../../cli/logger.ts";

const NASTY = 'a "b"\n\x1b[2J\x9b\u2028\u202e%s';

function logged(format: LogFormat) {
  const lines: string[] = [];
  const log = newLogger({ level: "info", format, write: (line) => lines.push(line) });
  log("debug", "too fine");
  log("warn", "a close failed", { path: NASTY, size: 3, none: undefined, store: "postgres://me:p@ss@db/larder" });
  assert.equal(lines.length, 1);
  assert.match(lines[0], /^[ -~]+$/);
  return lines[0];
}

Deno.test("a text log keeps users' text on one line, and hides passwords", () => {
  assert.equal(
    logged("text").replace(/^\S+Z /, ""),
    String.raw`WARN  a close failed path="a \"b\"\n\u001b[2J\u009b\u2028\u202e%s" size=3 ` +
      'store="postgres://me:***@db/larder"',
  );
});

Deno.test("a JSON log gives users' text back exactly", () => {
  const { time, ...event } = JSON.parse(logged("json"));
  assert(Date.parse(time) > 0);
  const store = "postgres://me:***@db/larder";
  assert.deepEqual(event, { level: "warn", message: "a close failed", path: NASTY, size: 3, store });
});
