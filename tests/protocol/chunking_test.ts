import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import * as fc from "fast-check";
import { Outline, type Span, spansOf } from "../../protocol/chunking.ts";
import { hashBytes } from "../../protocol/content.ts";
import { KiB, MiB } from "../../protocol/limits.ts";
import { randomBytes, spliced } from "../support/data.ts";
import { below } from "../support/expect.ts";

const RUNS = { seed: 1, numRuns: 60 };
const run = fc.tuple(fc.nat(100 * KiB), fc.nat(2)).map(([length, kind]) =>
  kind === 0 ? new Uint8Array(length) : randomBytes(length, kind)
);
const content = fc.array(run, { maxLength: 5 }).map((runs) => Buffer.concat(runs));

/** The source gives at most `most` bytes a read. */
function outlineOf(bytes: Uint8Array, most = Infinity): Promise<Outline> {
  return Outline.of({
    size: bytes.length,
    read: (at, length) => new Uint8Array(bytes.subarray(at, at + Math.min(length, most))),
  });
}

function chunksOf(outline: Outline): Span[] {
  return spansOf(outline.groups).flatMap(({ offset }, index) => spansOf(outline.chunksOf(index), offset));
}

Deno.test("chunks tile a file within their bounds, carry its hashes, and don't depend on how it is read", async () => {
  await fc.assert(
    fc.property(content, fc.integer({ min: KiB, max: 50 * KiB }), async (bytes, most) => {
      const chunks = chunksOf(await outlineOf(bytes));
      let end = 0;
      for (const { offset, length, key } of chunks) {
        assert.equal(offset, end);
        end += length;
        assert.ok(length > (end === bytes.length ? 0 : 4 * KiB) && length <= 24 * KiB);
        assert.equal(
          Buffer.from(key, "latin1").toString("hex", 4),
          hashBytes(bytes.subarray(offset, end)).slice(0, 32),
        );
      }
      assert.equal(end, bytes.length);
      assert.deepEqual(chunksOf(await outlineOf(bytes, most)), chunks);
    }),
    RUNS,
  );
});

Deno.test("a small edit changes only the chunks around it", async () => {
  const bytes = randomBytes(MiB);
  const known = new Set(chunksOf(await outlineOf(bytes)).map(({ key }) => key));
  await fc.assert(
    fc.property(fc.nat(MiB), fc.nat(100), fc.uint8Array(), async (offset, removed, inserted) => {
      const chunks = chunksOf(await outlineOf(spliced(bytes, offset, removed, inserted)));
      below(chunks.filter(({ key }) => !known.has(key)).reduce((sum, { length }) => sum + length, 0), 72 * KiB);
    }),
    RUNS,
  );
});

Deno.test("a group has 512 chunks at most, and malformed lists are refused", async () => {
  const outline = await outlineOf(new Uint8Array(13 * MiB));
  assert.deepEqual(spansOf(outline.groups).map(({ length }) => length), [12 * MiB, MiB]);
  for (const index of [-1, 2, 0.5, NaN]) assert.throws(() => outline.chunksOf(index), { errno: "EINVAL" });
  assert.throws(() => spansOf(outline.groups.subarray(1)), { errno: "EPROTO" });
});
