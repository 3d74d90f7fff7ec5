import { Buffer } from "node:buffer";
import { JSONRPCErrorCode } from "json-rpc-2.0";
import { LarderError } from "../errors.ts";
import { KiB, LIMITS } from "../limits.ts";

// A text frame is JSON, with bytes as base64. A binary frame is the length of its JSON (4 bytes, big-endian), that
// JSON, and then the raw bytes, each run of which stands in the JSON as `{"$bytes": [offset, length]}`.
const HEADER_BYTES = 4;

// `JSON.stringify` and `JSON.parse` would scan and copy a chunk's base64, which costs more than all the rest of a
// transfer. They see this in its place. It never leaves the process, so no message can hold it by itself.
const STAND_IN = crypto.randomUUID();
/** With or without the space that many libraries write. */
const CHUNK_KEYS = ['"data":', '"data": '];
const CHUNK_MIN_CHARS = 4 * KiB;

export type Frame = string | Uint8Array;

/** Encodes a message. With `binary`, one that holds bytes becomes a binary frame. */
export function encodeFrame(message: unknown, binary: boolean): Frame {
  const runs: Uint8Array[] = [];
  let length = 0;
  const text = JSON.stringify(replace(message, (value) => {
    if (!(value instanceof Uint8Array)) return value;
    runs.push(value);
    length += value.length;
    return binary ? { $bytes: [length - value.length, value.length] } : STAND_IN;
  }));
  if (runs.length === 0) return text;
  if (!binary) return text.split(STAND_IN).reduce((head, tail, index) => head + runs[index - 1].toBase64() + tail);
  const json = Buffer.from(text);
  const header = Buffer.alloc(HEADER_BYTES);
  header.writeUInt32BE(json.length);
  return Buffer.concat([header, json, ...runs]);
}

/** Decodes a frame, or throws the error to answer it with. Its shape is bounded before anything is built from it. */
export function decodeFrame(frame: Frame): unknown {
  if (frame.length > LIMITS.frameBytes) {
    throw new LarderError("EMSGSIZE", `Invalid Request: a frame may hold ${LIMITS.frameBytes} bytes at most`, {
      code: JSONRPCErrorCode.InvalidRequest,
    });
  }
  if (typeof frame === "string") return parseJson(frame);
  const view = Buffer.from(frame.buffer, frame.byteOffset, frame.length);
  const end = view.length < HEADER_BYTES ? Infinity : HEADER_BYTES + view.readUInt32BE(0);
  // JSON never starts with a zero byte, and the header always does: some stock clients send their JSON as binary.
  if (view[0] !== 0 || end > view.length) return parseJson(view.toString());
  let next = 0;
  return replace(parseJson(view.toString("utf8", HEADER_BYTES, end)), (value) => {
    if (!("$bytes" in value)) return value;
    const [offset, length]: unknown[] = Array.isArray(value.$bytes) ? value.$bytes : [];
    if (offset !== next || typeof length !== "number" || !Number.isInteger(length) || length < 0) throw parseError();
    next += length;
    if (end + next > frame.length) throw parseError();
    return frame.subarray(end + next - length, end + next);
  });
}

/** Parses JSON. A long `data` in base64 comes back as its bytes. */
function parseJson(text: string): unknown {
  const chunks: Uint8Array[] = [];
  let rest = "";
  let restFrom = 0;
  scan(text, (start, end) => {
    if (end - start < CHUNK_MIN_CHARS || !CHUNK_KEYS.some((key) => text.endsWith(key, start))) return;
    const chunk = exactBase64(text.slice(start + 1, end));
    if (!chunk) return;
    rest += `${text.slice(restFrom, start)}{"${STAND_IN}":${chunks.push(chunk) - 1}}`;
    restFrom = end + 1;
  });
  let message: unknown;
  try {
    message = JSON.parse(rest + text.slice(restFrom));
  } catch {
    throw parseError();
  }
  if (chunks.length === 0) return message;
  return replace(message, (value) => STAND_IN in value ? chunks[(value as Record<string, number>)[STAND_IN]] : value);
}

/** Nothing unless `text` is padded base64 with no white space, which JSON would not allow. */
function exactBase64(text: string): Uint8Array | undefined {
  try {
    const bytes = Uint8Array.fromBase64(text, { lastChunkHandling: "strict" });
    return 4 * Math.ceil(bytes.length / 3) === text.length ? bytes : undefined;
  } catch {
    return undefined;
  }
}

function parseError(): LarderError {
  return new LarderError("EPROTO", "Parse error", { code: JSONRPCErrorCode.ParseError });
}

/** Bounds the shape of JSON, and gives the places of each string's quotes. */
function scan(text: string, onString: (start: number, end: number) => void): void {
  let depth = 0;
  let values = 0;
  for (let at = 0; at < text.length; at++) {
    const char = text[at];
    if (char === '"') {
      const end = endOfString(text, at);
      if (end < text.length) onString(at, end);
      at = end;
    } else if (char === "]" || char === "}") depth--;
    else if (char === "[" || char === "{" || char === ",") {
      if (char !== ",") depth++;
      if (depth <= LIMITS.nesting && ++values <= LIMITS.frameValues) continue;
      const bound = depth > LIMITS.nesting ? `nest ${LIMITS.nesting} deep` : `hold ${LIMITS.frameValues} values`;
      throw new LarderError("EMSGSIZE", `Invalid Request: a frame may ${bound} at most`, {
        code: JSONRPCErrorCode.InvalidRequest,
      });
    }
  }
}

function endOfString(text: string, start: number): number {
  for (let at = text.indexOf('"', start + 1); at !== -1; at = text.indexOf('"', at + 1)) {
    let slashes = 0;
    while (text[at - 1 - slashes] === "\\") slashes++;
    if (slashes % 2 === 0) return at;
  }
  return text.length;
}

/** Replaces the objects in `value` that `swap` changes, in document order, and copies only what leads to them. */
function replace(value: unknown, swap: (value: object) => unknown): unknown {
  if (typeof value !== "object" || value === null) return value;
  const swapped = swap(value);
  if (swapped !== value || value instanceof Uint8Array) return swapped;
  const fields = value as Record<string, unknown>;
  let copy: Record<string, unknown> | undefined;
  for (const key of Object.keys(fields)) {
    const field = replace(fields[key], swap);
    if (field === fields[key]) continue;
    copy ??= Array.isArray(value) ? value.slice() as unknown as Record<string, unknown> : { ...fields };
    copy[key] = field;
  }
  return copy ?? value;
}
