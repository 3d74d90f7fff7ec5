import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import * as fc from "fast-check";
import { LarderError } from "../../protocol/errors.ts";
import { decodeText, linesOf } from "../../protocol/text.ts";
import { isOption, textOf } from "../../repl/arguments.ts";
import { escapeContent, quote, toJson } from "../../repl/escaping.ts";
import { parseLine } from "../../repl/parser.ts";
import { streamScript } from "../../repl/script.ts";

const RUNS = { seed: 1, numRuns: 1000 };
const UNSAFE = /[\p{Cc}\p{Bidi_Control}]/u;
const tricky = fc.constantFrom(..."ab1 \t\"'\\;#$=-nxu{}“’\0\x1b\x7f\x9b\u00a0\u202e\ufeffé日😀");
const text = fc.oneof(fc.string({ unit: tricky }), fc.string({ unit: "binary" }));
const wordsOf = (line: string) => parseLine(line).map(({ words }) => words.map(textOf));

function cutUp(bytes: Uint8Array, sizes: number[]): ReadableStream<Uint8Array> {
  let at = 0;
  return ReadableStream.from([...sizes.map((size) => bytes.subarray(at, at += size)), bytes.subarray(at)]);
}

Deno.test("words are split and unquoted", () => {
  const cases: [string, string[][]][] = [
    ['\twrite  3 "a b\\n" ; close 3;', [["write", "3", "a b\n"], ["close", "3"]]],
    ["cat john's#1.txt # a comment; not a command", [["cat", "john's#1.txt"]]],
    ["put C:\\Users\\me\\new.txt my\\ file", [["put", "C:\\Users\\me\\new.txt", "my file"]]],
    [`cat 'a\\n"b' docs/"x;y" ""`, [["cat", 'a\\n"b', "docs/x;y", ""]]],
    ['write 3 "\\u00e9\\u{1F600}\\xc3\\xa9" a=b', [["write", "3", "é😀é", "a=b"]]],
    ["  # nothing", []],
  ];
  for (const [line, words] of cases) assert.deepEqual(wordsOf(line), words);
  for (const line of ["f = open a", "f=open a", "$f =open a"]) {
    assert.deepEqual([parseLine(line)[0].variable, wordsOf(line)], ["f", [["open", "a"]]]);
  }
});

Deno.test("a line that can't be read says why", () => {
  const cases: [string, RegExp][] = [
    ['cat "abc', /column 5 is never closed/],
    ['cat "abc\\', /no escape/],
    ['put "C:\\Users"', /\\U at column 8 is no escape/],
    ['write 3 "\\ud800"', /no escape/],
    ['write 3 "\\u{110000}"', /no escape/],
    ["write 3 “hello”", /curly quote/],
    ["f =", /a command must follow/],
  ];
  for (const [line, message] of cases) assert.throws(() => parseLine(line), { errno: "EINVAL", message });
});

Deno.test("any line parses or gives EINVAL", async () => {
  await fc.assert(
    fc.property(text, (line) => {
      try {
        for (const { words } of parseLine(line)) assert.ok(words.length > 0);
      } catch (error) {
        if (!(error instanceof LarderError) || error.errno !== "EINVAL") throw error;
      }
    }),
    RUNS,
  );
});

Deno.test("a quoted name is safe to show, and reads back as itself and never as an option", async () => {
  await fc.assert(
    fc.property(fc.array(text), (names) => {
      const line = ["cat", ...names.map(quote)].join(" ");
      assert.doesNotMatch(line, UNSAFE);
      assert.deepEqual(wordsOf(line), [["cat", ...names]]);
      assert.ok(!parseLine(line)[0].words.some(isOption));
    }),
    RUNS,
  );
});

Deno.test("any bytes can be written with escapes", async () => {
  await fc.assert(
    fc.property(fc.uint8Array(), (bytes) => {
      const [{ words }] = parseLine(`write "${bytes.toHex().replace(/../g, "\\x$&")}"`);
      assert.deepEqual([...words[1].bytes], [...bytes]);
    }),
    RUNS,
  );
});

Deno.test("JSON is safe to show and loses nothing", async () => {
  await fc.assert(
    fc.property(text, (name) => {
      assert.doesNotMatch(toJson({ name }), UNSAFE);
      assert.deepEqual(JSON.parse(toJson({ name })), { name });
    }),
    RUNS,
  );
});

Deno.test("content is safe to show, however it is cut into pieces", async () => {
  const escaped = async (bytes: Uint8Array, sizes: number[] = []) =>
    (await Array.fromAsync(escapeContent(cutUp(bytes, sizes)))).join("");
  assert.equal(await escaped(Buffer.from("é😀\t\x1b[2J\r\n\r\u009b"), [1, 2]), "é😀\t\\x1b[2J\n\\r\\u009b");
  assert.equal(await escaped(Uint8Array.of(0xff, 0, 0xe6, 0x97)), "\\xff\\0\\xe6\\x97");
  const content = fc.oneof(fc.uint8Array(), text.map((text) => Buffer.from(`${text}\r\n`)));
  await fc.assert(
    fc.property(content, fc.array(fc.nat(4)), async (bytes, sizes) => {
      const whole = await escaped(bytes);
      assert.doesNotMatch(whole.replace(/[\n\t]/g, ""), UNSAFE);
      assert.equal(await escaped(bytes, sizes), whole);
    }),
    RUNS,
  );
});

Deno.test("a script has the same lines in any encoding, however its bytes arrive", async () => {
  const script = fc.string({ unit: fc.constantFrom(..."ls \n\r;é\u0a0a\u010a😀", "\r\n") }).map((rest) => `ls${rest}`);
  const encodings = fc.constantFrom(
    (text: string) => Buffer.from(text),
    (text: string) => Buffer.from(text, "utf16le"),
    (text: string) => Buffer.from(text, "utf16le").swap16(),
  );
  await fc.assert(
    fc.property(script, encodings, fc.boolean(), fc.array(fc.nat(5)), async (text, encode, marked, sizes) => {
      const bytes = encode(marked ? `\ufeff${text}` : text);
      assert.equal(decodeText(bytes), text);
      assert.deepEqual(await Array.fromAsync(streamScript(cutUp(bytes, sizes), "it")), linesOf(text));
    }),
    RUNS,
  );
});
