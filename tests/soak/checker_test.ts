import assert from "node:assert/strict";
import { check } from "./checker.ts";
import type { Event, Read } from "./history.ts";

const path = "f";
const write = (hash: string, end: number, version?: number): Event => ({
  ...{ kind: "write", via: "push", path, hash },
  ...{ start: end - 5, end, version },
});
const read = (start: number, version: number, rest: Partial<Read> = {}): Event => ({
  ...{ kind: "read", via: "check", path, start, version },
  ...rest,
});
const audit = (start: number, versions: number[]): Event => ({ kind: "audit", path, start, versions });

/** Versions 1, 2 and 3 were acknowledged at 10, 20 and 30, and one close went unanswered. */
function kindsAfter(...events: Event[]) {
  const writes = [write("a", 10, 1), write("b", 20, 2), write("c", 30, 3), write("d", 40)];
  return check([...writes, ...events], { staleness: { pull: 100, push: 100 } }).map(({ kind }) => kind);
}

Deno.test("an open is stale if it began after a later close was acknowledged, beyond what its mode allows", () => {
  assert.deepEqual(kindsAfter(read(19, 1), read(19, 2), read(119, 1, { via: "pull" })), []);
  assert.deepEqual(kindsAfter(read(99, 1, { isOld: true })), []);
  for (const late of [read(21, 1), read(121, 1, { via: "pull" }), read(21, 1, { via: "push" })]) {
    assert.deepEqual(kindsAfter(late), ["stale open"]);
  }
});

Deno.test("a read is torn unless it has the bytes of its version", () => {
  assert.deepEqual(kindsAfter(read(35, 3, { hash: "c" }), read(45, 4, { hash: "d" })), []);
  assert.deepEqual(kindsAfter(read(35, 3, { hash: "b" })), ["torn read"]);
  assert.deepEqual(kindsAfter(read(45, 4, { hash: "mixed" })), ["torn read"]);
  assert.deepEqual(kindsAfter(read(45, 4, { hash: "d" }), read(46, 4, { hash: "c" })), ["torn read"]);
});

Deno.test("an unsent file has the bytes of a close, whatever is retried later", () => {
  const unsent = (hash: string): Event => ({ kind: "unsent", via: "push", path, hash });
  assert.deepEqual(kindsAfter(unsent("d")), []);
  assert.deepEqual(kindsAfter(unsent("cut short"), write("cut short", 50, 5)), ["torn read"]);
});

Deno.test("a close is lost if the server later lacks its version and has an older one, or none", () => {
  assert.deepEqual(kindsAfter(audit(25, [2, 1]), audit(50, [4, 3])), []);
  assert.deepEqual(kindsAfter(audit(50, [2, 1])), ["lost close"]);
  assert.deepEqual(kindsAfter(audit(50, [3, 1])), ["lost close"]);
  assert.deepEqual(kindsAfter(audit(15, [])), ["lost close"]);
});

Deno.test("a close is lost if other bytes are acknowledged under its version", () => {
  assert.deepEqual(kindsAfter(write("c", 50, 3)), []);
  assert.deepEqual(kindsAfter(write("e", 50, 3)), ["lost close"]);
});

Deno.test("an error that no fault explains is a violation", () => {
  const failure = { kind: "failure", via: "push", at: 0, cause: "EIO", message: "" } as const;
  assert.deepEqual(kindsAfter({ ...failure, expected: true }, { ...failure, expected: false }), ["unexplained error"]);
});

Deno.test("one byte over the limit is an overrun", () => {
  const usage = (bytes: number): Event => ({ kind: "usage", via: "push", at: 0, bytes, limit: 100 });
  assert.deepEqual(kindsAfter(usage(100), usage(101)), ["cache overrun"]);
});

Deno.test("a leak is growth, and warming up is not", () => {
  const life = (memory: (second: number) => number, descriptors: (second: number) => number) =>
    Array.from({ length: 300 }, (_, second): Event => ({
      ...{ kind: "sample", via: "server", pid: 1, at: 1_000 * second },
      ...{ memory: memory(second), descriptors: descriptors(second) },
    }));
  const warming = (second: number) => 100 + Math.min(second, 90);
  const leaking = (second: number) => 100 + second;
  assert.deepEqual(kindsAfter(...life(warming, warming)), []);
  assert.deepEqual(kindsAfter(...life(leaking, warming)), ["growth"]);
  assert.deepEqual(kindsAfter(...life(warming, leaking)), ["growth"]);
});

Deno.test("descriptors that stay open at rest are growth, however short the run", () => {
  const sample: Event = { kind: "sample", via: "server", pid: 1, at: 0, memory: 100, descriptors: 50 };
  const rest = (descriptors: number): Event => ({ kind: "rest", via: "server", descriptors });
  assert.deepEqual(kindsAfter(rest(20), sample, rest(24)), []);
  assert.deepEqual(kindsAfter(rest(20), sample, rest(25)), ["growth"]);
});
