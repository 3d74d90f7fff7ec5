import assert from "node:assert/strict";
import { PROJECT, run } from "../support/process.ts";
import { test } from "../support/test.ts";

const soak = (...args: string[]) => run(args, { program: [Deno.execPath(), "task", "soak"], cwd: PROJECT });

test("a short soak meets every kind of fault, and breaks no promise", async () => {
  const { code, stdout, stderr } = await soak("--duration", "40s");
  assert.equal(code, 0, stdout + stderr);
  for (const fault of ["kill -9", "full disk"]) {
    for (const side of ["server", "proxy"]) assert.ok(stdout.includes(`${fault}, ${side}`), stdout);
  }
  for (const seen of ["cut link", "silent link", "ENOSPC", "EHOSTUNREACH"]) assert.ok(stdout.includes(seen), stdout);
});

const PLANTED = {
  lost: "lost close",
  stale: "stale open",
  torn: "torn read",
  overrun: "cache overrun",
  leak: "growth",
};

for (const [plant, violation] of Object.entries(PLANTED)) {
  test(`the soak catches a planted ${violation}`, async () => {
    const { code, stdout, stderr } = await soak("--duration", "6s", "--plant", plant);
    assert.equal(code, 1, stdout + stderr);
    assert.ok(stdout.includes(`VIOLATION: ${violation}`), stdout + stderr);
  });
}
