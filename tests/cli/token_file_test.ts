import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { parseTokenFile } from "../../cli/token_file.ts";
import { encode } from "../support/data.ts";
import { fails } from "../support/expect.ts";

const FILE = `# The team's tokens
s3cret#1

s3cret-2 read-only name=Zoë  # until May
  s3cret-3\tRW prefix="/my files/" NAME='build bot'
`;

Deno.test("a token file reads the same however it was saved", () => {
  const utf16 = Buffer.from(`\ufeff${FILE}`, "utf16le");
  const texts = [FILE, `\ufeff${FILE}`, FILE.replaceAll("\n", " \r\n"), FILE.replaceAll("\n", "\r"), FILE.trimEnd()];
  for (const bytes of [...texts.map(encode), utf16, Buffer.from(utf16).swap16()]) {
    assert.deepEqual(parseTokenFile(bytes), [
      { secret: "s3cret#1" },
      { secret: "s3cret-2", readOnly: true, name: "Zoë" },
      { secret: "s3cret-3", readOnly: false, prefix: "my files", name: "build bot" },
    ]);
  }
});

Deno.test("a line that could be misread is refused by its number, and never repeated", async () => {
  const lines = [
    "s3cret readonly",
    "alice s3cret",
    "ro s3cret",
    "s3cret,ro",
    '"s3cret"',
    "s3cret ro rw",
    "s3cret prefix=",
    "s3cret prefix=my files",
    's3cret prefix="open',
    "s3cret prefix=“curly”",
    "s3cret prefix=../up",
    "s3crét",
    "first",
  ];
  for (const line of lines) {
    const { message } = await fails(() => parseTokenFile(encode(`first\n${line}\n`)), "EINVAL");
    assert.match(message, /^line 2: /, line);
    assert.doesNotMatch(message, /s3cr/, line);
  }
});

Deno.test("a file with no token is refused, since it would admit everyone", async () => {
  for (const text of ["", "# none yet\n"]) await fails(() => parseTokenFile(encode(text)), "EINVAL");
});
