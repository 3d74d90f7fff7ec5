import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { decodeText, linesOf } from "../../protocol/text.ts";

const TEXT = "open café.txt\r\nwrite 3 日本語😀\n";
const little = (text: string) => Buffer.from(text, "utf16le");

Deno.test("text decodes alike from UTF-8 and UTF-16, with or without a mark", () => {
  for (const text of [TEXT, `\ufeff${TEXT}`]) {
    for (const bytes of [Buffer.from(text), little(text), little(text).swap16()]) assert.equal(decodeText(bytes), TEXT);
  }
  assert.equal(decodeText(new Uint8Array()), "");
  assert.equal(decodeText(Buffer.from("x")), "x");
});

Deno.test("undecodable text gets a message that names the cause", () => {
  const cases: [Uint8Array, RegExp][] = [
    [Buffer.from("ls\r\nls\rcat café\nls", "latin1"), /line 3 is not valid UTF-8.*Windows-1252/],
    [Buffer.from("cat café", "latin1"), /line 1 is not valid UTF-8/],
    [little(`\ufeff${TEXT}`).subarray(0, -1), /UTF-16.*cut short/],
    [Uint8Array.of(0xff, 0xfe, 0, 0, 0x6c, 0, 0, 0), /UTF-32/],
    [Uint8Array.of(0, 0, 0xfe, 0xff, 0, 0, 0, 0x6c), /UTF-32/],
    [Buffer.from("\x7fELF\x02\x01\0\0"), /binary/],
    [Uint8Array.of(0x89, 0x50, 0x4e, 0x47, 0, 0), /binary/],
  ];
  for (const [bytes, message] of cases) assert.throws(() => decodeText(bytes), { errno: "EINVAL", message });
});

Deno.test("lines end at LF, CRLF or CR, and the last needs no end", () => {
  assert.deepEqual(linesOf("a\nb\r\n\nc\rd"), ["a", "b", "", "c", "d"]);
  assert.deepEqual(linesOf("a\r\n"), ["a"]);
  assert.deepEqual(linesOf(""), []);
});
