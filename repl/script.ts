import { Buffer } from "node:buffer";
import type { LarderError } from "../protocol/errors.ts";
import { decodeText, encodingOf, linesOf } from "../protocol/text.ts";
import { executeLine } from "./execute.ts";
import type { Workspace } from "./workspace.ts";

export interface Script {
  /** For messages. Commands given with `-c` have none. */
  name?: string;
  lines: Iterable<string> | AsyncIterable<string>;
}

/** Runs lines up to the first failure, and returns the exit status. */
export async function runScript({ name, lines }: Script, workspace: Workspace, signal: AbortSignal): Promise<number> {
  let number = 0;
  let succeeded = true;
  for await (const line of lines) {
    const place = `${name === undefined ? "" : `${name}, `}line ${++number}`;
    succeeded = await executeLine(line, workspace, { signal, place });
    if (!succeeded || workspace.leaving) break;
  }
  const unpublished = workspace.unpublished();
  workspace.output.warn(unpublished.map((line) => `${line}; they are dropped, since it was never closed`));
  return succeeded && unpublished.length === 0 ? 0 : 1;
}

/** A whole script's lines. If any of it can't be decoded, none of it runs. */
export function decodeScript(bytes: Uint8Array, { name, firstLine }: { name: string; firstLine?: number }): string[] {
  try {
    return linesOf(decodeText(bytes, firstLine));
  } catch (error) {
    throw (error as LarderError).during(`cannot read ${name}`);
  }
}

/** Gives each line as soon as it is whole, so that a program can wait for one answer before it sends more. */
export async function* streamScript(chunks: AsyncIterable<Uint8Array>, name: string): AsyncGenerator<string> {
  const LF = 0x0a;
  let held: Uint8Array[] = [];
  let firstLine = 1;
  for await (const chunk of chunks) {
    const end = chunk.lastIndexOf(LF) + 1;
    // In UTF-16 that byte may be half of another character, so such a script is decoded when it has all come.
    const isUtf8 = firstLine > 1 || encodingOf(Buffer.concat([...held.slice(0, 4), chunk])) === "utf-8";
    if (end === 0 || !isUtf8) {
      held.push(chunk);
      continue;
    }
    const lines = decodeScript(Buffer.concat([...held, chunk.subarray(0, end)]), { name, firstLine });
    held = [chunk.subarray(end)];
    firstLine += lines.length;
    yield* lines;
  }
  yield* decodeScript(Buffer.concat(held), { name, firstLine });
}
