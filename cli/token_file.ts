import { checkSecret, type Token } from "../protocol/access.ts";
import { LarderError, toLarderError } from "../protocol/errors.ts";
import { normalisePath } from "../protocol/paths.ts";
import { decodeText, linesOf } from "../protocol/text.ts";

const ACCESS_WORDS = new Map([["ro", true], ["read-only", true], ["rw", false], ["read-write", false]]);
const SETTING = /^(prefix|name)=(?:"([^"]+)"|'([^']+)'|([^\s"'“”‘’]\S*))(?=\s|$)/i;

/**
 * Reads lines of `SECRET [read-only|read-write] [prefix=PATH] [name=NAME]`, with `#` before a comment.
 * No error repeats any of the file: a mistyped line may have its secret anywhere.
 */
export function parseTokenFile(bytes: Uint8Array): Token[] {
  const tokens = new Map<string, Token>();
  for (const [index, line] of linesOf(decodeText(bytes)).entries()) {
    const text = line.trim();
    if (text === "" || text.startsWith("#")) continue;
    try {
      const token = parseLine(text);
      if (tokens.has(token.secret)) throw invalid("this token is on an earlier line too");
      tokens.set(token.secret, token);
    } catch (error) {
      throw invalid(`line ${index + 1}: ${toLarderError(error).message}`);
    }
  }
  // With no tokens a listener admits everyone, which can't be what was meant.
  if (tokens.size === 0) throw invalid("it holds no token");
  return [...tokens.values()];
}

function parseLine(line: string): Token {
  const [word] = line.split(/\s/, 1);
  if (/^(prefix|name)=/i.test(word) || ACCESS_WORDS.has(word.toLowerCase())) throw invalid("the token must come first");
  if (/^["']|[,;]$|[,;](r[ow]|read-only|read-write)\b/i.test(word)) {
    throw invalid("write the token without quotes, and put spaces between it and its settings");
  }
  checkSecret(word);
  const token: Token = { secret: word };
  let rest = line.slice(word.length).trimStart();
  while (rest !== "" && !rest.startsWith("#")) {
    const [setting, length] = parseSetting(rest);
    if (Object.keys(setting).some((key) => key in token)) throw invalid("a setting is given twice");
    Object.assign(token, setting);
    rest = rest.slice(length).trimStart();
  }
  return token;
}

/** The setting at the start of `text`, and its length. */
function parseSetting(text: string): [Partial<Token>, number] {
  const [word] = text.split(/\s/, 1);
  const readOnly = ACCESS_WORDS.get(word.toLowerCase());
  if (readOnly !== undefined) return [{ readOnly }, word.length];
  const match = SETTING.exec(text);
  if (!match) {
    throw invalid(`after the token, write read-only, read-write, prefix=PATH or name=NAME, with "" around spaces`);
  }
  const value = match[2] ?? match[3] ?? match[4];
  return [match[1].toLowerCase() === "name" ? { name: value } : { prefix: normalisePath(value) }, match[0].length];
}

function invalid(reason: string): LarderError {
  return new LarderError("EINVAL", reason);
}
