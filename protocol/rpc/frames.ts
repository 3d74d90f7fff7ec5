import { Buffer } from "node:buffer";
import { JSONRPCErrorCode } from "json-rpc-2.0";
import { LarderError } from "../errors.ts";
import { LIMITS } from "../limits.ts";

// A text frame is JSON, with bytes as base64. A binary frame is the length of its JSON (4 bytes, big-endian), that
// JSON, and then the raw bytes, each run of which stands in the JSON as `{"$bytes": [offset, length]}`.
const HEADER_BYTES = 4;

export type Frame = string | Uint8Array;

/** Encodes a message. With `binary`, one that holds bytes becomes a binary frame. */
export function encodeFrame(message: unknown, binary: boolean): Frame {
  const runs: Uint8Array[] = [];
  let length = 0;
  const text = JSON.stringify(replace(message, (value) => {
    if (!(value instanceof Uint8Array)) return value;
    if (!binary) return value.toBase64();
    runs.push(value);
    length += value.length;
    return { $bytes: [length - value.length, value.length] };
  }));
  if (runs.length === 0) return text;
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

function parseJson(text: string): unknown {
  checkShape(text);
  try {
    return JSON.parse(text);
  } catch {
    throw parseError();
  }
}

function parseError(): LarderError {
  return new LarderError("EPROTO", "Parse error", { code: JSONRPCErrorCode.ParseError });
}

function checkShape(text: string): void {
  let depth = 0;
  let values = 0;
  for (let at = 0; at < text.length; at++) {
    const char = text[at];
    if (char === '"') at = endOfString(text, at);
    else if (char === "]" || char === "}") depth--;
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
  if (swapped !== value) return swapped;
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
