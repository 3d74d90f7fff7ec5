import { Buffer } from "node:buffer";

/** What a terminal would obey and not show: controls, line breaks, and marks that reorder text. */
const UNSAFE = /[\p{Cc}\p{Cs}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;
const NAMED: Record<string, string> = { "\n": "\\n", "\r": "\\r", "\t": "\\t", "\0": "\\0" };

// These match UTF-8 that was read as Latin-1, one character to a byte.
const MULTIBYTE_OR_STRAY = new RegExp(
  "((?:[\xc2-\xdf]|\xe0[\xa0-\xbf]|\xed[\x80-\x9f]|[\xe1-\xec\xee\xef][\x80-\xbf]|" +
    "(?:\xf0[\x90-\xbf]|[\xf1-\xf3][\x80-\xbf]|\xf4[\x80-\x8f])[\x80-\xbf])[\x80-\xbf])|[\x80-\xff]",
  "g",
);
const MAY_CONTINUE = /(?:\r|[\xc2-\xf4][\x80-\xbf]{0,2})$/;

/** Makes `text` safe to show on one line. */
export function escapeText(text: string): string {
  return text.replace(UNSAFE, escapeCharacter);
}

/** Spells `text` so that it is safe to show, and reads back as one word of a command. */
export function quote(text: string): string {
  const isPlain = /^(?![-#$='“”„‘’])[^\s";\\]+$/.test(text) && escapeText(text) === text;
  return isPlain ? text : `"${escapeText(text.replace(/["\\]/g, "\\$&"))}"`;
}

/** One line of JSON, with bytes in base64, that is safe to show. */
export function toJson(value: unknown): string {
  const json = JSON.stringify(value, (_, field) => field instanceof Uint8Array ? field.toBase64() : field);
  return json.replace(UNSAFE, (char) => `\\u${hex(char, 4)}`);
}

/** A file's content as text that is safe to show. Lines and tabs are kept; what is not UTF-8 becomes `\xHH`. */
export async function* escapeContent(pieces: AsyncIterable<Uint8Array>): AsyncGenerator<string> {
  let held = "";
  for await (const piece of pieces) {
    const bytes = held + Buffer.from(piece).toString("latin1");
    held = MAY_CONTINUE.exec(bytes.slice(-3))?.[0] ?? "";
    yield escapeBytes(bytes.slice(0, bytes.length - held.length));
  }
  yield escapeBytes(held);
}

function escapeBytes(bytes: string): string {
  return bytes
    .replace(MULTIBYTE_OR_STRAY, (run, valid) => valid ? Buffer.from(run, "latin1").toString() : `\\x${hex(run, 2)}`)
    .replaceAll("\r\n", "\n")
    .replace(UNSAFE, (char) => char === "\n" || char === "\t" ? char : escapeCharacter(char));
}

function escapeCharacter(char: string): string {
  return NAMED[char] ?? (char < "\x80" ? `\\x${hex(char, 2)}` : `\\u${hex(char, 4)}`);
}

function hex(char: string, digits: number): string {
  return char.charCodeAt(0).toString(16).padStart(digits, "0");
}
