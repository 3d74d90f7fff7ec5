import assert from "node:assert/strict";
import { addFlags } from "../../cli/flags/flag.ts";
import { listenFlags } from "../../cli/flags/listen_flags.ts";
import { cacheFlags, upstreamFlags } from "../../cli/flags/proxy_flags.ts";
import { newProgram } from "../../cli/program.ts";
import { fails } from "../support/expect.ts";
import { test } from "../support/test.ts";

function parse(args: string[], variables: Record<string, string> = {}) {
  const program = newProgram((name) => variables[name]);
  const command = addFlags(program.command("x"), upstreamFlags(), cacheFlags({ prefetch: true }), listenFlags(1));
  program.parse(["x", ...args], { from: "user" });
  return command.opts();
}

test("a flag beats its variable, which beats the default", () => {
  const variables = { LARDER_CACHE_SIZE: "1.5k", LARDER_MODE: "nonsense", LARDER_TTR: "Never", LARDER_TIMEOUT: "" };
  const { cacheSize, mode, ttr, timeout } = parse(["--mode", "PUSH"], variables);
  assert.deepEqual([cacheSize, mode, ttr, timeout], [1536, "push", "never", 10_000]);
});

test("a switch's variable says true or false, and nothing else", async () => {
  for (const [text, value] of [["1", true], ["Yes", true], ["false", false], ["0", false], ["OFF", false]] as const) {
    const { open, prefetch } = parse([], { LARDER_OPEN: text, LARDER_PREFETCH: text });
    assert.deepEqual([open, prefetch], [value, value]);
  }
  assert.equal(parse(["--no-prefetch"], { LARDER_PREFETCH: "1" }).prefetch, false);
  assert.equal(parse([]).prefetch, true);
  const { message } = await fails(() => parse([], { LARDER_OPEN: "nope" }), "EINVAL");
  assert.equal(message, 'LARDER_OPEN: "nope" is neither true nor false');
});

test("a repeated flag replaces its variable's list and the default", () => {
  const variables = { LARDER_SERVER: "a:1, wss://b c:3" };
  assert.deepEqual(parse([]).server, ["ws://127.0.0.1:7440"]);
  assert.deepEqual(parse([], variables).server, ["ws://a:1", "wss://b", "ws://c:3"]);
  assert.deepEqual(parse(["--server", "d:4", "--server", "e:5"], variables).server, ["ws://d:4", "ws://e:5"]);
});

test("a refused value is not repeated if it may hold a secret", async () => {
  for (const args of [["--token", "s3cret word"], ["--server-token", "s3crét"], ["--server", "ws://me:s3cret@a:1"]]) {
    const { message } = await fails(() => parse(args), "EINVAL");
    assert(message.startsWith(args[0]) && !message.includes("s3cr"), message);
  }
  await fails(() => parse(["--token", ""]), "EINVAL");
});
