import { Buffer } from "node:buffer";
import { LarderError } from "../protocol/errors.ts";

/** One word of a command, with its quotes and escapes undone. */
export interface Word {
  /** Bytes, since `\xHH` can spell what is not text. */
  bytes: Uint8Array;
  /** Whether it starts with neither a quote nor an escape. Only such a word can be an option or a variable. */
  bare: boolean;
  /** Where it lies in the line. */
  start: number;
  end: number;
  /** The quote that is still open at the end of the line. */
  unclosed?: string;
}

/** `open a.txt`, or `f = open a.txt`. */
export interface Statement {
  variable?: string;
  words: Word[];
}

const ASSIGNMENT = /\$?([A-Za-z_]\w*)\s*=/y;
const ESCAPE = /\\(?:x([\da-f]{2})|u([\da-f]{4})|u\{([\da-f]{1,6})\}|(.?))/isuy;
const ESCAPES: Record<string, string> = { n: "\n", r: "\r", t: "\t", 0: "\0", "\\": "\\", '"': '"', "'": "'", $: "$" };
/** Outside quotes a backslash escapes only these, so that a Windows path needs no quoting. */
const BARE_ESCAPABLE = /[\s"';#$]/;

/** The commands on one line. `;` separates them, and `#` at the start of a word begins a comment. */
export function parseLine(line: string): Statement[] {
  const statements = scanLine(line).filter(({ variable, words }) => variable !== undefined || words.length > 0);
  for (const { variable, words } of statements) {
    if (words.length === 0) throw syntaxError(`a command must follow "${variable} ="`);
    const { unclosed, start } = words.at(-1)!;
    if (unclosed) throw syntaxError(`the ${unclosed} in the word at column ${start + 1} is never closed`);
  }
  return statements;
}

/** As `parseLine`, for a line that is still being typed: its last statement may be empty, and its last quote open. */
export function scanLine(line: string): Statement[] {
  const statements: Statement[] = [{ words: [] }];
  for (let at = 0; at < line.length && line[at] !== "#";) {
    const statement = statements.at(-1)!;
    ASSIGNMENT.lastIndex = at;
    const assignment = statement.variable === undefined && statement.words.length === 0 && ASSIGNMENT.exec(line);
    if (assignment) {
      statement.variable = assignment[1];
      at += assignment[0].length;
    } else if (/[\s;]/.test(line[at])) {
      if (line[at++] === ";") statements.push({ words: [] });
    } else {
      const word = scanWord(line, at);
      statement.words.push(word);
      at = word.end;
    }
  }
  return statements;
}

function scanWord(line: string, start: number): Word {
  if (/[“”„‘’]/.test(line[start])) {
    throw syntaxError(`${line[start]} at column ${start + 1} is a curly quote; use a straight one (")`);
  }
  const parts: Uint8Array[] = [];
  let text = "";
  // An apostrophe inside a word is only an apostrophe.
  let quote = line[start] === "'" ? "'" : undefined;
  let at = quote ? start + 1 : start;
  while (at < line.length && (quote || !/[\s;]/.test(line[at]))) {
    const char = line[at];
    if (char === (quote ?? '"')) {
      quote = quote ? undefined : char;
      at++;
    } else if (char === "\\" && quote === '"') {
      const { bytes, length } = scanEscape(line, at);
      parts.push(Buffer.from(text), bytes);
      text = "";
      at += length;
    } else {
      if (char === "\\" && !quote && BARE_ESCAPABLE.test(line[at + 1] ?? "")) at++;
      text += line[at++];
    }
  }
  const bytes = Buffer.concat([...parts, Buffer.from(text)]);
  return { bytes, bare: !/["'\\]/.test(line[start]), start, end: at, unclosed: quote };
}

function scanEscape(line: string, at: number): { bytes: Uint8Array; length: number } {
  ESCAPE.lastIndex = at;
  const [spelling, byte, short, long, letter] = ESCAPE.exec(line)!;
  const { length } = spelling;
  if (byte) return { bytes: Uint8Array.of(parseInt(byte, 16)), length };
  const point = parseInt(short ?? long, 16);
  const text = point <= 0x10ffff ? String.fromCodePoint(point) : ESCAPES[letter];
  if (text?.isWellFormed()) return { bytes: Buffer.from(text), length };
  throw syntaxError(`${spelling} at column ${at + 1} is no escape; write \\\\ for a backslash, or use single quotes`);
}

function syntaxError(message: string): LarderError {
  return new LarderError("EINVAL", message);
}
