import type { Writable } from "node:stream";
import { gather } from "../client/pipeline.ts";
import { errnoOf, LarderError, toLarderError } from "../protocol/errors.ts";
import { LIMITS } from "../protocol/limits.ts";
import { errorResponse } from "../protocol/rpc/dispatcher.ts";
import { formatSize } from "../protocol/units.ts";
import { escapeContent, escapeText, toJson } from "./escaping.ts";

/** Standard output or standard error. */
export type Sink = Writable & { isTTY?: boolean; columns?: number };

/** What a command that succeeded has to show. */
export interface Outcome {
  /** For `--json`: the proxy's own result, where the command is one call. */
  result: object;
  /** For people. */
  lines?: string[];
  /** For standard error, in either format. */
  warnings?: string[];
  /** What `NAME = COMMAND` assigns. */
  value?: string | number;
}

/** An error, and lines that say what to do about it. They stay out of the error, which `--json` shows as it came. */
export class AdvisedError extends LarderError {
  readonly advice: string[];

  constructor(error: unknown, advice: string[]) {
    const { errno, message, code } = toLarderError(error);
    super(errno, message, { code });
    this.advice = [...error instanceof AdvisedError ? error.advice : [], ...advice];
  }
}

const CLEAR_LINE = "\r\x1b[K";

/** All that the REPL prints. Only `content` to a pipe or a file is ever left unescaped. */
export class Output {
  readonly json: boolean;
  /** Called before anything is printed, so that a prompt can get out of the way. */
  beforePrint?: () => void;
  #stdout: Sink;
  #stderr: Sink;
  #failure?: LarderError;
  #midLine = false;
  #statusShown = false;

  constructor({ stdout, stderr }: { stdout: Sink; stderr: Sink }, { json = false }: { json?: boolean } = {}) {
    this.json = json;
    this.#stdout = stdout;
    this.#stderr = stderr;
    // Each write's callback gets the error too. With no listener, it would end the process.
    for (const sink of [stdout, stderr]) sink.on("error", () => {});
  }

  /** Whether standard output is a terminal. */
  get isTerminal(): boolean {
    return this.#stdout.isTTY === true;
  }

  /** The width for a status line, or 0 if there is no terminal to show one on. */
  get statusWidth(): number {
    return this.#stderr.isTTY ? (this.#stderr.columns || 80) - 1 : 0;
  }

  async succeeded({ result, lines = [], warnings = [] }: Outcome): Promise<void> {
    if (this.json) await this.#write(`${toJson({ ok: true, result })}\n`);
    else await this.print(lines);
    this.warn(warnings);
  }

  /** `place` says where in a script it happened. */
  async failed(error: LarderError, place?: string): Promise<void> {
    // Whoever read the output has left, as `head` does.
    if (error === this.#failure && error.errno === "ECANCELED") return;
    if (this.json) {
      await this.#write(`${toJson({ ok: false, error: errorResponse(null, error).error })}\n`).catch(() => {});
    }
    const advice = error instanceof AdvisedError ? error.advice : [];
    this.warn([`${place ? `${place}: ` : ""}${error.message} (${error.errno})`, ...advice]);
  }

  async print(lines: string[]): Promise<void> {
    if (lines.length === 0) return;
    await this.#write((this.#midLine ? "\n" : "") + joinLines(lines));
  }

  warn(lines: string[]): void {
    if (lines.length === 0) return;
    this.#makeRoom();
    this.#stderr.write(joinLines(lines));
  }

  /** Shows `line` in place of the last status line. An empty one clears it. */
  status(line: string): void {
    if (line === "" ? !this.#statusShown : this.statusWidth === 0) return;
    this.#statusShown = line !== "";
    this.#stderr.write(CLEAR_LINE + escapeText(line).slice(0, this.statusWidth));
  }

  /** Shows a file's bytes as they come. If `exact`, a pipe or a file gets them unchanged. */
  async content(pieces: AsyncIterable<Uint8Array>, { exact }: { exact: boolean }): Promise<Outcome> {
    if (this.json) return { result: { data: await gather(bounded(pieces)) } };
    const isRaw = exact && !this.isTerminal;
    try {
      for await (const piece of isRaw ? pieces : escapeContent(pieces)) await this.#write(piece);
    } finally {
      if (!isRaw && this.#midLine) await this.#write("\n");
    }
    return { result: {} };
  }

  #makeRoom(): void {
    this.status("");
    this.beforePrint?.();
  }

  async #write(data: string | Uint8Array): Promise<void> {
    if (this.#failure) throw this.#failure;
    if (data.length === 0) return;
    this.#makeRoom();
    this.#midLine = data.at(-1) !== (typeof data === "string" ? "\n" : 0x0a);
    // A pipe's error goes to the callback, and a file's is thrown.
    const error = await new Promise<Error | null | undefined>((resolve) => this.#stdout.write(data, resolve))
      .catch((thrown: Error) => thrown);
    if (!error) return;
    const errno = "code" in error && error.code === "EPIPE" ? "ECANCELED" : errnoOf(error) ?? "EIO";
    throw this.#failure = new LarderError(errno, errno === "EIO" ? error.message : undefined).during(
      "write to standard output",
    );
  }
}

function joinLines(lines: string[]): string {
  return lines.map((line) => `${escapeText(line)}\n`).join("");
}

async function* bounded(pieces: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  let bytes = 0;
  for await (const piece of pieces) {
    bytes += piece.length;
    if (bytes > LIMITS.replJsonBytes) {
      throw new LarderError("EFBIG", `--json shows up to ${formatSize(LIMITS.replJsonBytes)} of a file; use get`);
    }
    yield piece;
  }
}
