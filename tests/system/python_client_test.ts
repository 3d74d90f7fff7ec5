import assert from "node:assert/strict";
import { LIMITS, MiB } from "../../protocol/limits.ts";
import { randomBytes } from "../support/data.ts";
import { sameBytes } from "../support/expect.ts";
import { type LaunchOptions, PROJECT, run } from "../support/process.ts";
import { Rig } from "../support/rig.ts";
import { test } from "../support/test.ts";

test("the Python example writes, reads and lists files, with a token", async () => {
  await using rig = await Rig.start();
  const { url } = await rig.proxy({ tokens: [{ secret: "secret" }] });
  // Debian's python3-websockets is for Debian's own Python.
  const program = ["/usr/bin/python3", `${PROJECT}examples/client.py`, url];
  const python = (args: string[], options?: LaunchOptions) =>
    run(args, { program, env: { LARDER_TOKEN: "secret" }, ...options });

  const bytes = randomBytes(2 * MiB + 1);
  assert.match((await python(["put", "café"], { stdin: bytes })).stdout, /^published version \d+\n$/);
  sameBytes(Deno.readFileSync(rig.inRoot("café")), bytes);
  Deno.writeTextFileSync(rig.inRoot("text"), bytes.toHex());
  assert.ok((await python(["cat", "text"])).stdout === bytes.toHex());

  for (let at = 0; at < LIMITS.pageEntries; at++) Deno.writeTextFileSync(rig.inRoot(`${at}`), "");
  const lines = (await python(["ls", "/"])).stdout.trimEnd().split("\n");
  assert.deepEqual([lines.length, lines.at(-2)], [LIMITS.pageEntries + 2, `file ${bytes.length} 'café'`]);

  const { code, stderr } = await python(["cat", "missing"]);
  assert.deepEqual([code, stderr], [1, "client.py: open missing: no such file (ENOENT)\n"]);
  assert.match((await python(["ls", "/"], { env: {} })).stderr, /EACCES/);
});
