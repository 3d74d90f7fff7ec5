import assert from "node:assert/strict";
import * as fc from "fast-check";
import { type Range, Ranges } from "../../protocol/ranges.ts";

const SIZE = 24;
const range = fc.record({ start: fc.nat(SIZE), end: fc.nat(SIZE) });

/** The longest runs of `wanted` between `start` and `end`. */
function runsOf(model: boolean[], wanted: boolean, { start, end }: Range): Range[] {
  const runs: Range[] = [];
  for (let at = start; at < end; at++) {
    if (model[at] !== wanted) continue;
    if (runs.at(-1)?.end === at) runs.at(-1)!.end++;
    else runs.push({ start: at, end: at + 1 });
  }
  return runs;
}

Deno.test("Ranges behaves as one flag for each byte", async () => {
  await fc.assert(
    fc.property(fc.array(fc.tuple(fc.boolean(), range, range), { maxLength: 30, size: "max" }), (steps) => {
      const [ranges, model] = [new Ranges(), Array<boolean>(SIZE).fill(false)];
      for (const [adds, { start, end }, probe] of steps) {
        ranges[adds ? "add" : "remove"](start, end);
        model.fill(adds, start, end);
        const [held, gaps] = [runsOf(model, true, { start: 0, end: SIZE }), runsOf(model, false, probe)];
        assert.deepEqual(ranges.toArray(), held);
        assert.deepEqual([ranges.count, ranges.bytes], [held.length, model.filter(Boolean).length]);
        assert.deepEqual(ranges.gaps(probe.start, probe.end), gaps);
        assert.equal(ranges.covers(probe.start, probe.end), gaps.length === 0);
      }
    }),
    { seed: 1, numRuns: 500 },
  );
});
