import assert from "node:assert/strict";
import * as fc from "fast-check";
import { parentOf } from "../../protocol/paths.ts";
import { Glob } from "../../proxy/mesh/glob.ts";
import { fails } from "../support/expect.ts";

Deno.test("a glob matches names, or whole paths if it has a slash", () => {
  const cases: [string, string[], string[]][] = [
    ["notes.txt", ["notes.txt", "a/b/notes.txt"], ["notesxtxt", "Notes.txt", "notes.txt/a"]],
    ["*.txt", [".txt", "a/.b.txt", "line\nbreak.txt"], ["a.txt.bak"]],
    ["/*.txt", ["a.txt"], ["d/a.txt"]],
    ["d/*", ["d/a"], ["d/e/a", "x/d/a"]],
    ["./d/**/a", ["d/a", "d/e/f/a"], ["a", "d/ea"]],
    ["?.md", ["a.md", "😀.md"], [".md", "ab.md"]],
    ["[a-c]x[!0-9]", ["bxy"], ["dxy", "bx1"]],
    ["[]a]", ["]", "a"], ["b"]],
    ["a[1].txt", ["a1.txt", "a[1].txt"], ["a.txt"]],
    ["a\\*", ["a*"], ["ab"]],
    ["(a|b)+[", ["(a|b)+["], ["a"]],
  ];
  for (const [pattern, matching, others] of cases) {
    assert.deepEqual([...matching, ...others].filter((path) => new Glob(pattern).matches(path)), matching, pattern);
  }
});

Deno.test("a glob never rules out a directory that holds a match", () => {
  const joined = (...names: string[]) =>
    fc.array(fc.constantFrom(...names), { minLength: 1, maxLength: 4 }).map((each) => each.join("/"));
  const property = fc.property(joined("a", "b", "*", "**", "[a]"), joined("a", "b", "[a]"), (pattern, path) => {
    const glob = new Glob(pattern);
    for (let above = parentOf(path); above && glob.matches(path); above = parentOf(above)) {
      assert(glob.mayMatchBelow(above));
    }
  });
  fc.assert(property, { seed: 1, numRuns: 3_000 });
  assert(!new Glob("a/*.txt").mayMatchBelow("b"));
  assert(!new Glob("a/*.txt").mayMatchBelow("a/b.txt"));
});

Deno.test("patterns that would make a regular expression backtrack for ever come to an end", async () => {
  assert(!new Glob(`${"*a".repeat(100)}b`).matches("a".repeat(255)));
  assert(!new Glob(`${"**/a/".repeat(100)}b`).matches(Array(1_000).fill("a").join("/")));
  await fails(() => new Glob("*".repeat(1_025)), "EINVAL");
  await fails(() => new Glob(""), "EINVAL");
});
