import assert from "node:assert/strict";
import * as fc from "fast-check";
import { LarderError } from "../../protocol/errors.ts";
import { formatDuration, formatSize, parseDuration, parseSize } from "../../protocol/units.ts";

const RUNS = { seed: 1, numRuns: 1000 };
const SIZES = { "": 1, b: 1, k: 1024, kib: 1024, kb: 1000, m: 2 ** 20, mib: 2 ** 20, mb: 1e6, g: 2 ** 30, gb: 1e9 };
const DURATIONS = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };

Deno.test("every unit scales its number, in any letter case and spacing", async () => {
  for (const [parse, units] of [[parseSize, SIZES], [parseDuration, DURATIONS]] as const) {
    const unit = fc.constantFrom(...Object.entries(units));
    await fc.assert(
      fc.property(fc.nat(1e6), unit, fc.boolean(), fc.constantFrom("", " "), (count, [name, scale], isUpper, gap) => {
        assert.equal(parse(`${gap}${count}${gap}${isUpper ? name.toUpperCase() : name}`), count * scale);
      }),
      RUNS,
    );
  }
  assert.deepEqual([parseSize("1.5g"), parseDuration(".5s"), parseDuration("0")], [1.5 * 2 ** 30, 500, 0]);
});

Deno.test("any text gives a whole number that is not negative, or EINVAL", async () => {
  const text = fc.string({ unit: fc.constantFrom(..."0199.,-e kmgpibsd", "99999999") });
  await fc.assert(
    fc.property(text, fc.constantFrom(parseSize, parseDuration), (text, parse) => {
      try {
        assert.ok(Number.isSafeInteger(parse(text)) && parse(text) >= 0);
      } catch (error) {
        if (!(error instanceof LarderError) || error.errno !== "EINVAL") throw error;
      }
    }),
    RUNS,
  );
  for (const text of ["", "-1", "1.5", "1,5g", "1e3", "0x10", "9999p"]) {
    assert.throws(() => parseSize(text), /not a size/);
  }
  for (const text of ["", "5", "-1s", "1m30s"]) assert.throws(() => parseDuration(text), /not a duration/);
});

Deno.test("what is formatted reads back within its rounding", async () => {
  const amount = fc.tuple(fc.nat(2047), fc.nat(40)).map(([count, power]) => count * 2 ** power);
  await fc.assert(
    fc.property(amount, (amount) => {
      assert.ok(Math.abs(parseSize(formatSize(amount)) - amount) <= amount / 20);
      assert.ok(Math.abs(parseDuration(formatDuration(amount)) - amount) <= amount / 20);
    }),
    RUNS,
  );
});

Deno.test("an amount that rounds up to the next unit is shown in that unit", () => {
  assert.deepEqual([1023, 1023.6, 2 ** 20 - 1, 1536].map(formatSize), ["1023 B", "1 KiB", "1 MiB", "1.5 KiB"]);
  assert.deepEqual([0, 999, 999.6, 59_900, 59_999].map(formatDuration), ["0ms", "999ms", "1s", "59.9s", "1m"]);
});
