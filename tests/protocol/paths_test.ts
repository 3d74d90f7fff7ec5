import assert from "node:assert/strict";
import { posix } from "node:path";
import * as fc from "fast-check";
import { PathTree } from "../../protocol/path_tree.ts";
import { isWithin, joinPath, movedPath, nameOf, namesOf, normalisePath, parentOf } from "../../protocol/paths.ts";

const RUNS = { seed: 1, numRuns: 1000 };
const spelled = fc.array(fc.constantFrom("", ".", "..", "...", "a", "A", "é", "e\u0301", " ", "\\"))
  .map((names) => names.join("/"));
const normal = fc.array(fc.constantFrom("a", "ab", "b"), { maxLength: 3 }).map((names) => names.join("/"));

Deno.test("a path is normalised as POSIX does it, and gives EPERM if it ever leaves the root", async () => {
  await fc.assert(
    fc.property(spelled, (path) => {
      // No name in the path is "root", so one that climbs out can't come back in.
      const expected = posix.resolve("/above/root", `./${path}`);
      if (!`${expected}/`.startsWith("/above/root/")) {
        return assert.throws(() => normalisePath(path), { errno: "EPERM" });
      }
      assert.equal(normalisePath(path), expected.slice("/above/root/".length));
      assert.equal(normalisePath(normalisePath(path)), normalisePath(path));
    }),
    RUNS,
  );
});

Deno.test("lengths count bytes, and text that no file system takes is refused", () => {
  assert.equal(normalisePath(`${"é".repeat(127)}a`).length, 128);
  assert.throws(() => normalisePath("é".repeat(128)), { errno: "ENAMETOOLONG" });
  assert.equal(normalisePath("a/".repeat(2048)).length, 4095);
  assert.throws(() => normalisePath(`${"a/".repeat(2048)}a`), { errno: "ENAMETOOLONG" });
  for (const path of ["a\0b", "a\ud800"]) assert.throws(() => normalisePath(path), { errno: "EINVAL" });
});

Deno.test("paths are compared, split and moved by whole names", async () => {
  await fc.assert(
    fc.property(normal, normal, normal, (path, tree, to) => {
      assert.equal(joinPath(parentOf(path), nameOf(path)), path);
      assert.equal(isWithin(path, tree), namesOf(tree).every((name, at) => namesOf(path)[at] === name));
      if (!isWithin(path, tree) || tree === "" || to === "") return;
      assert.deepEqual(namesOf(movedPath(path, tree, to)), [
        ...namesOf(to),
        ...namesOf(path).slice(namesOf(tree).length),
      ]);
    }),
    RUNS,
  );
});

Deno.test("a PathTree behaves as a Map that is searched in full", async () => {
  const step = fc.record({ path: normal, value: fc.option(fc.nat(2), { freq: 2 }), probe: normal });
  await fc.assert(
    fc.property(fc.array(step, { maxLength: 40, size: "max" }), (steps) => {
      const [tree, model] = [new PathTree<number>(), new Map<string, number>()];
      for (const { path, value, probe } of steps) {
        for (const map of [tree, model]) value === null ? map.delete(path) : map.set(path, value);
        const within = [...model].filter(([path]) => isWithin(path, probe));
        assert.deepEqual([tree.size, tree.get(probe)], [model.size, model.get(probe)]);
        assert.deepEqual(tree.within(probe).sort(), within.sort());
        assert.equal(tree.namesBelow(probe).length > 0, within.some(([path]) => path !== probe));
      }
    }),
    { ...RUNS, numRuns: 300 },
  );
});
