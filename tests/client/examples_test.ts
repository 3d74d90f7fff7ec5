import assert from "node:assert/strict";
import { PROJECT, run } from "../support/process.ts";
import { scratch } from "../support/scratch.ts";
import { test } from "../support/test.ts";

test("the examples in docs/library.md run, and print what their comments say", async () => {
  using directory = scratch();
  const page = Deno.readTextFileSync(`${PROJECT}docs/library.md`);
  const source = page.match(/(?<=^```ts\n)[^]*?(?=^```)/gm)!.join("\n");
  Deno.writeTextFileSync(directory.join("example.ts"), source);
  const program = [Deno.execPath(), "run", "-q", "-P", "--config", `${PROJECT}deno.json`];
  const { code, stdout, stderr } = await run(["example.ts"], { program, cwd: directory.path });
  assert.equal(code, 0, stderr);
  assert.deepEqual(stdout.trimEnd().split("\n"), source.match(/(?<=^ *console\.log.*; \/\/ ).*/gm));
});
