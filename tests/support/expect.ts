import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { pause } from "../../protocol/clock.ts";
import { type Errno, LarderError } from "../../protocol/errors.ts";

/** Asserts that `work` fails with `errno`, and returns the error. */
export async function fails(work: Promise<unknown> | (() => unknown), errno: Errno): Promise<LarderError> {
  try {
    await (typeof work === "function" ? work() : work);
  } catch (error) {
    if (!(error instanceof LarderError)) throw error;
    assert.equal(error.errno, errno, `expected ${errno}, got ${error.errno}: ${error.message}`);
    return error;
  }
  assert.fail(`expected ${errno}, but it succeeded`);
}

/** Waits for a state that has no event of its own. The deadline only keeps a broken test from hanging. */
export async function until<T>(what: string, probe: () => T | Promise<T>): Promise<NonNullable<T>> {
  for (const deadline = performance.now() + 30_000; performance.now() < deadline; await pause(5)) {
    const found = await probe();
    if (found) return found;
  }
  assert.fail(`gave up waiting until ${what}`);
}

/** Asserts that two runs of bytes are the same, without printing megabytes if they are not. */
export function sameBytes(actual: Uint8Array, expected: Uint8Array) {
  assert.equal(actual.length, expected.length, "the lengths differ");
  if (Buffer.compare(actual, expected) === 0) return;
  assert.fail(`the bytes differ, first at offset ${actual.findIndex((byte, at) => byte !== expected[at])}`);
}

export function below(actual: number, bound: number, what = "the count") {
  assert.ok(actual < bound, `${what} is ${actual}, and should be below ${bound}`);
}
