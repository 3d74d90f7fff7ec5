import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import * as fc from "fast-check";
import { LarderError } from "../../protocol/errors.ts";
import { KiB, MiB } from "../../protocol/limits.ts";
import { pack, unpack } from "../../protocol/packing.ts";
import { randomBytes } from "../support/data.ts";
import { below, sameBytes } from "../support/expect.ts";

const RUNS = { seed: 1, numRuns: 200 };
const run = fc.tuple(fc.nat(20 * KiB), fc.constantFrom(0, 0x0f, 0xff)).map(([length, mask]) =>
  randomBytes(length, length).map((byte) => byte & mask)
);
const content = fc.array(run, { maxLength: 4 }).map((runs) => Buffer.concat(runs));

Deno.test("packing loses nothing, and compresses only where that saves a tenth", async () => {
  await fc.assert(
    fc.property(content, (bytes) => {
      const packed = pack(bytes);
      sameBytes(unpack(packed), bytes);
      assert.ok(packed.data.length <= (packed.zstd === undefined ? 1 : 0.9) * bytes.length);
    }),
    RUNS,
  );
  below(pack(new Uint8Array(MiB)).data.length, KiB);
  sameBytes(unpack(pack(new Uint8Array(MiB))), new Uint8Array(MiB));
});

Deno.test("a damaged chunk expands to its declared size or is refused", async () => {
  const good = pack(randomBytes(20 * KiB).map((byte) => byte & 3));
  await fc.assert(
    fc.property(fc.nat(), fc.nat(255), fc.nat(2), fc.constantFrom(1, 20 * KiB, MiB), (at, byte, cut, zstd) => {
      const data = Buffer.from(good.data.subarray(0, good.data.length - cut));
      data[at % data.length] = byte;
      try {
        assert.equal(unpack({ data, zstd }).length, zstd);
      } catch (error) {
        if (!(error instanceof LarderError) || error.errno !== "EPROTO") throw error;
      }
    }),
    RUNS,
  );
  assert.throws(() => unpack({ ...pack(new Uint8Array(8 * MiB)), zstd: KiB }), { errno: "EPROTO" });
  assert.throws(() => unpack(pack(new Uint8Array(MiB + 1))), { errno: "EMSGSIZE" });
});
