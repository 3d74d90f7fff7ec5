import assert from "node:assert/strict";
import { LIMITS } from "../../protocol/limits.ts";
import { parseDuration, parseSize } from "../../protocol/units.ts";
import { PROJECT, run } from "../support/process.ts";
import { test } from "../support/test.ts";

const read = (path: string) => Deno.readTextFileSync(PROJECT + path);

test("the table of limits is LIMITS", () => {
  const rows = read("docs/configuration.md").split("## Limits")[1].matchAll(/^\| `(\w+)` +\| ([^|]+?) +\|/gm);
  const stated = Array.from(rows, ([, name, text]) => {
    return [name, name.endsWith("Ms") ? parseDuration(text) : parseSize(text.replaceAll(",", ""))];
  });
  assert.deepEqual(Object.fromEntries(stated), LIMITS);
});

test("every command's every flag is in the docs", async () => {
  const pages = Array.from(Deno.readDirSync(`${PROJECT}docs`)).filter(({ name }) => name.endsWith(".md"));
  const manual = pages.map(({ name }) => read(`docs/${name}`)).join("");
  const commands = (await run(["--help"])).stdout.split("Commands:")[1].match(/(?<=^ {2})(?!help)\w+/gm)!;
  assert(commands.includes("server"));
  const helps = await Promise.all(commands.map((command) => run([command, "--help"])));
  const flags = new Set(helps.flatMap(({ stdout }) => stdout.match(/(?<=^ {2}(-\w, )?)--[\w-]+/gm)!));
  assert(flags.has("--cache-size"));
  assert.deepEqual([...flags].filter((flag) => !new RegExp(`${flag}[ \`]`).test(manual)), []);
});

test("package.json and deno.json give one version", () => {
  assert.equal(JSON.parse(read("package.json")).version, JSON.parse(read("deno.json")).version);
});
