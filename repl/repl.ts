import process from "node:process";
import { addAbortSignal, type Readable } from "node:stream";
import { LarderError } from "../protocol/errors.ts";
import { linesOf } from "../protocol/text.ts";
import { toFailure } from "./execute.ts";
import { Output, type Sink } from "./output.ts";
import { decodeScript, runScript, type Script, streamScript } from "./script.ts";
import { converse } from "./terminal/conversation.ts";
import { locally } from "./transfer/local_files.ts";
import { type ProxyAddress, Workspace } from "./workspace.ts";

export interface ReplOptions extends ProxyAddress {
  /** A file of commands. `-` is standard input. */
  script?: string;
  /** Commands, separated by newlines or semicolons. */
  commands?: string;
  json?: boolean;
}

/** The process's own, unless a test gives others. */
export interface Streams {
  stdin: Readable & { isTTY?: boolean };
  stdout: Sink;
  stderr: Sink;
}

/** How long a command that was told to stop may take, before its connection is closed under it. */
const GRACE_MS = 1000;

/** Runs the commands or the script. With neither, it reads standard input: as a prompt, if that is a terminal. */
export async function runRepl(options: ReplOptions, streams: Streams = process): Promise<number> {
  const output = new Output(streams, options);
  using stop = stopSignal();
  try {
    const script = await scriptOf(options, { streams, signal: stop.signal });
    using workspace = await Workspace.open(options, output);
    stop.signal.addEventListener("abort", () => Deno.unrefTimer(+setTimeout(() => workspace.link.close(), GRACE_MS)));
    return await (script ? runScript(script, workspace, stop.signal) : converse(workspace, stop.signal));
  } catch (error) {
    await output.failed(toFailure(stop.signal.aborted ? stop.signal.reason : error));
    return 1;
  }
}

async function scriptOf(
  { script, commands }: ReplOptions,
  { streams, signal }: { streams: Streams; signal: AbortSignal },
): Promise<Script | undefined> {
  if (commands !== undefined) return { lines: linesOf(commands) };
  if (script !== undefined && script !== "-") {
    return { name: script, lines: decodeScript(await locally(script, () => Deno.readFile(script)), { name: script }) };
  }
  if (script === undefined && streams.stdin.isTTY) return undefined;
  return { lines: streamScript(addAbortSignal(signal, streams.stdin), "the script") };
}

/** Aborts when the process is told to end, so that a command can clean up after itself first. */
function stopSignal(): { signal: AbortSignal } & Disposable {
  const controller = new AbortController();
  const stop = (): void => controller.abort(new LarderError("ECANCELED"));
  const names: Deno.Signal[] = Deno.build.os === "windows" ? ["SIGINT"] : ["SIGINT", "SIGTERM"];
  for (const name of names) Deno.addSignalListener(name, stop);
  return {
    signal: controller.signal,
    [Symbol.dispose]: () => names.forEach((name) => Deno.removeSignalListener(name, stop)),
  };
}
