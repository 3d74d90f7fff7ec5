import { isUtf8 } from "node:buffer";
import { LarderError } from "./errors.ts";

type Encoding = "utf-8" | "utf-16le" | "utf-16be" | "utf-32";

const LINE_END = /\r\n|\r|\n/;

/**
 * Decodes a text file as people save it: UTF-8 or UTF-16, with or without a byte-order mark. A legacy code page does
 * not say which one it is, so it is refused with EINVAL and not guessed at. Messages count lines from `firstLine`.
 */
export function decodeText(bytes: Uint8Array, firstLine = 1): string {
  const encoding = encodingOf(bytes);
  if (encoding === "utf-32") throw undecodable("it is UTF-32");
  let text: string;
  try {
    text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    if (encoding !== "utf-8") throw undecodable("it starts as UTF-16, but is damaged or cut short");
    if (bytes.includes(0)) throw undecodable("it holds NUL bytes, so it is binary and not text");
    const line = firstLine + firstInvalidLine(bytes);
    throw undecodable(`line ${line} is not valid UTF-8, and may be in a legacy encoding such as Windows-1252`);
  }
  if (text.includes("\0")) throw undecodable("it holds NUL bytes, so it is binary and not text");
  return text;
}

/** Splits at LF, CRLF or CR. A line end at the very end starts no further line. */
export function linesOf(text: string): string[] {
  const lines = text.split(LINE_END);
  return lines.at(-1) === "" ? lines.slice(0, -1) : lines;
}

/** Tells the encoding from the first four bytes: by its mark, or else by the zeros in an ASCII first character. */
export function encodingOf([a, b, c, d]: Uint8Array): Encoding {
  if (a === 0 && b === 0 && (c === 0xfe ? d === 0xff : c === 0 && d > 0)) return "utf-32";
  if (c === 0 && d === 0 && (a === 0xff ? b === 0xfe : a > 0 && b === 0)) return "utf-32";
  if ((a === 0xff && b === 0xfe) || (a > 0 && b === 0)) return "utf-16le";
  if ((a === 0xfe && b === 0xff) || (a === 0 && b > 0)) return "utf-16be";
  return "utf-8";
}

function firstInvalidLine(bytes: Uint8Array): number {
  const [CR, LF] = [0x0d, 0x0a];
  let line = 0;
  for (let start = 0, at = 0; at < bytes.length; at++) {
    if (bytes[at] !== CR && bytes[at] !== LF) continue;
    if (!isUtf8(bytes.subarray(start, at))) break;
    if (bytes[at] === CR || bytes[at - 1] !== CR) line++;
    start = at + 1;
  }
  return line;
}

function undecodable(cause: string): LarderError {
  return new LarderError("EINVAL", `${cause}; save it as UTF-8`);
}
