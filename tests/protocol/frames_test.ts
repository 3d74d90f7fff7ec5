import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import * as fc from "fast-check";
import { LarderError } from "../../protocol/errors.ts";
import { LIMITS } from "../../protocol/limits.ts";
import { decodeFrame, encodeFrame } from "../../protocol/rpc/frames.ts";

const RUNS = { seed: 1, numRuns: 500 };
const text = fc.oneof(fc.string({ unit: fc.constantFrom(...'[]{},"\\a') }), fc.string({ unit: "binary" }));
const key = fc.oneof(text, fc.constantFrom("1", "0", "data", "__proto__"));
const { value } = fc.letrec<{ value: unknown }>((tie) => ({
  value: fc.oneof(
    { maxDepth: 4 },
    fc.oneof(text, fc.integer(), fc.boolean(), fc.constant(null), fc.uint8Array()),
    fc.array(tie("value"), { maxLength: 4 }),
    fc.array(fc.tuple(key, tie("value")), { maxLength: 4 }).map((fields) => Object.fromEntries(fields)),
  ),
}));
const message = value.map((params) => ({ jsonrpc: "2.0", params }));

/** JSON in which bytes are tagged, so that a Buffer and a Uint8Array compare alike. */
function spell(value: unknown, spellBytes: (bytes: Uint8Array) => unknown): string {
  return JSON.stringify(value, function (name) {
    return this[name] instanceof Uint8Array ? spellBytes(this[name]) : this[name];
  });
}

Deno.test("a message survives a text frame with its bytes in base64, and a binary frame with them raw", async () => {
  await fc.assert(
    fc.property(message, (message) => {
      const tagged = (bytes: Uint8Array) => ({ hex: bytes.toHex() });
      assert.equal(spell(decodeFrame(encodeFrame(message, true)), tagged), spell(message, tagged));
      const frame = encodeFrame(message, false);
      assert.equal(JSON.stringify(decodeFrame(frame)), spell(message, (bytes) => bytes.toBase64()));
      assert.deepEqual(decodeFrame(Buffer.from(frame)), decodeFrame(frame));
    }),
    RUNS,
  );
});

Deno.test("any frame, however damaged, decodes or gives a protocol error", async () => {
  const damaged = fc.tuple(message, fc.boolean(), fc.nat(), fc.nat(255), fc.nat(3)).map(
    ([sent, binary, at, byte, cut]) => {
      const bytes = Buffer.from(encodeFrame(sent, binary));
      bytes[at % bytes.length] = byte;
      return bytes.subarray(0, bytes.length - cut);
    },
  );
  await fc.assert(
    fc.property(fc.oneof(damaged, fc.uint8Array(), text), (frame) => {
      try {
        decodeFrame(frame);
      } catch (error) {
        assert.ok(error instanceof LarderError && [-32700, -32600].includes(error.code), String(error));
      }
    }),
    { ...RUNS, numRuns: 2000 },
  );
});

Deno.test("nesting is bounded exactly, whatever the strings inside hold", async () => {
  await fc.assert(
    fc.property(text, fc.integer({ min: LIMITS.nesting - 1, max: LIMITS.nesting + 2 }), (inner, depth) => {
      const frame = `[${JSON.stringify(inner)},`.repeat(depth) + "0" + "]".repeat(depth);
      if (depth <= LIMITS.nesting) assert.deepEqual(decodeFrame(frame), JSON.parse(frame));
      else assert.throws(() => decodeFrame(frame), { errno: "EMSGSIZE" });
    }),
    RUNS,
  );
});

Deno.test("a binary frame can't refer to bytes twice, or to bytes that it lacks", () => {
  for (const runs of [[[0, 2], [0, 2]], [[0, 3]], [[1, 1]], [[0, -1]], [[0, 0.5]], [7]]) {
    const json = Buffer.from(JSON.stringify(runs.map(($bytes) => ({ $bytes }))));
    const frame = Buffer.concat([Uint8Array.of(0, 0, 0, json.length), json, Uint8Array.of(1, 2)]);
    assert.throws(() => decodeFrame(frame), { code: -32700 });
  }
});

Deno.test("a long `data` decodes as JSON.parse has it, whether or not it is base64", async () => {
  const long = fc.uint8Array({ minLength: 4_000, maxLength: 4_002 }).map((bytes) => bytes.toBase64());
  const flaw = fc.constantFrom("", "", " ", "\n", "\\n", "\\/", "=", "-", '"', "é");
  const flawed = fc.tuple(long, flaw, fc.nat(5_400)).map(([data, flaw, at]) =>
    data.slice(0, at) + flaw + data.slice(at)
  );
  const field = fc.tuple(fc.constantFrom('"data":', '"data": ', '"data" :', '"path":', ""), flawed);
  await fc.assert(
    fc.property(fc.array(field, { maxLength: 3 }), (fields) => {
      const frame = `[${fields.map(([key, data]) => `{${key}"${data}"}`)}]`;
      let expected;
      try {
        expected = JSON.parse(frame);
      } catch {
        return assert.throws(() => decodeFrame(frame), { code: -32700 });
      }
      const decoded = decodeFrame(frame) as { path?: unknown }[];
      assert.equal(spell(decoded, (bytes) => bytes.toBase64()), JSON.stringify(expected));
      assert.ok(decoded.every(({ path }) => !(path instanceof Uint8Array)));
    }),
    { ...RUNS, numRuns: 200 },
  );
  const data = new Uint8Array(10_000).fill(7);
  assert.deepEqual(decodeFrame(encodeFrame({ data }, false)), { data });
});

Deno.test("a chunk in base64 inside a binary frame is not gone through byte by byte", () => {
  const data = new Uint8Array(10_000).fill(7);
  const frame = encodeFrame({ data: data.toBase64(), more: Uint8Array.of(1) }, true);
  const { keys } = Object;
  Object.keys = (value: object) => {
    assert.ok(!(value instanceof Uint8Array), "each byte was given a key");
    return keys(value);
  };
  try {
    assert.deepEqual((decodeFrame(frame) as { data: unknown }).data, data);
  } finally {
    Object.keys = keys;
  }
});
