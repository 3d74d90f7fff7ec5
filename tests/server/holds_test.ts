import assert from "node:assert/strict";
import { EVERYTHING, type HoldKind, Holds } from "../../server/holds.ts";

const roomy = () => ({ each: 100, left: 100 });

Deno.test("a change hits its own path, its parent's listing, and with tree all that lies below", () => {
  const cases: [HoldKind, string, boolean, boolean][] = [
    // The hold, and whether a change of a/b hits it without tree and with it.
    ["path", "a/b", true, true],
    ["listing", "a/b", true, true],
    ["listing", "a", true, true],
    ["path", "a/b/c/d", false, true],
    ["listing", "a/b/c", false, true],
    ["path", "a", false, false],
    ["listing", "", false, false],
    ["path", "a/bc", false, false],
  ];
  for (const [kind, path, ...expected] of cases) {
    const holds = new Holds(roomy());
    holds.add(kind, path);
    const hits = [false, true].map((tree) => holds.hit([{ path: "a/b", tree }]) !== undefined);
    assert.deepEqual(hits, expected, `${kind} hold on ${path}`);
  }
});

Deno.test("a hold that another request has added too can't be taken back", () => {
  const holds = new Holds(roomy());
  holds.add("path", "alone")();
  const undoFirst = holds.add("path", "shared");
  const undoSecond = holds.add("path", "shared");
  undoFirst();
  undoSecond();
  assert.deepEqual(holds.hit([{ path: "alone", tree: true }]), undefined);
  assert.ok(holds.hit([{ path: "shared", tree: true }]));
});

Deno.test("past either limit a table holds everything, and gives its budget back", () => {
  for (const budget of [{ each: 2, left: 10 }, { each: 10, left: 2 }]) {
    const { left } = budget;
    const holds = new Holds(budget);
    for (const path of ["a", "b", "a"]) holds.add("path", path);
    assert.equal(holds.hit([{ path: "other", tree: false }]), undefined);
    holds.add("listing", "c");
    assert.equal(budget.left, left);

    const overtaken = holds.hit([{ path: "other", tree: false }])!;
    assert.deepEqual(overtaken.changes, [EVERYTHING]);
    holds.add("path", "d");
    overtaken.confirm();
    holds.hit([{ path: "other", tree: false }])!.confirm();
    assert(holds.isEmpty);
  }
});

Deno.test("a deep path counts as several holds, as each of its names takes memory", () => {
  const budget = roomy();
  const holds = new Holds(budget);
  const deep = (top: string) => top + "/d".repeat(479);
  holds.add("path", deep("undone"))();
  assert.equal(budget.left, 100);
  holds.add("path", deep("a"));
  assert.equal(holds.hit([{ path: "other", tree: false }]), undefined);
  holds.add("path", deep("b"));
  assert.deepEqual(holds.hit([{ path: "other", tree: false }])?.changes, [EVERYTHING]);
  assert.equal(budget.left, 100);
});
