import { fileURLToPath } from "node:url";
import config from "../../deno.json" with { type: "json" };
import { encode } from "./data.ts";
import { until } from "./expect.ts";

export const PROJECT = fileURLToPath(new URL("../../", import.meta.url));

export interface LaunchOptions {
  cwd?: string;
  /** Added to the test's own, from which every `LARDER_*` and `AWS_*` variable is removed. */
  env?: Record<string, string>;
  /** All of standard input. With `"open"`, it stays open and silent. */
  stdin?: string | Uint8Array | "open";
  /** What to run in place of this checkout's `larder`. */
  program?: string[];
}

export interface Outcome {
  code: number;
  signal: Deno.Signal | null;
  stdout: string;
  stderr: string;
}

/** A real `larder` process, with the permissions and heap flags of its command's task. Disposal kills it. */
export class Process implements AsyncDisposable {
  /** What it has printed so far. */
  stdout = "";
  stderr = "";
  readonly exited: Promise<Outcome>;
  #child: Deno.ChildProcess;
  #isRunning = true;

  constructor(args: string[], { cwd, env, stdin, program = larder(args[0]) }: LaunchOptions = {}) {
    const inherited = Object.entries(Deno.env.toObject()).filter(([name]) => !/^(LARDER_|AWS_|INIT_CWD$)/.test(name));
    this.#child = new Deno.Command(program[0], {
      args: [...program.slice(1), ...args],
      cwd,
      clearEnv: true,
      env: { ...Object.fromEntries(inherited), NO_COLOR: "1", ...env },
      stdin: stdin === undefined ? "null" : "piped",
      stdout: "piped",
      stderr: "piped",
    }).spawn();
    if (stdin !== undefined && stdin !== "open") {
      const input = ReadableStream.from([typeof stdin === "string" ? encode(stdin) : stdin]);
      // It may exit without reading all of its input.
      input.pipeTo(this.#child.stdin).catch(() => {});
    }
    this.exited = Promise.all([this.#child.status, this.#collect("stdout"), this.#collect("stderr")]).then(
      ([{ code, signal }]) => {
        this.#isRunning = false;
        return { code, signal, stdout: this.stdout, stderr: this.stderr };
      },
    );
  }

  get pid(): number {
    return this.#child.pid;
  }

  /** Waits for `pattern` in what it prints. Fails with its log if it exits first. */
  printed(pattern: RegExp, stream: "stdout" | "stderr" = "stdout"): Promise<RegExpExecArray> {
    return until(`it prints ${pattern}`, () => {
      const match = pattern.exec(this[stream]);
      if (!match && !this.#isRunning) throw new Error(`it exited without printing ${pattern}:\n${this.stderr}`);
      return match;
    });
  }

  signal(signal: Deno.Signal): void {
    try {
      this.#child.kill(signal);
    } catch {
      // It has exited already.
    }
  }

  /** Sends a signal and waits for the exit. */
  stop(signal: Deno.Signal = "SIGTERM"): Promise<Outcome> {
    this.signal(signal);
    return this.exited;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.stop("SIGKILL");
  }

  async #collect(stream: "stdout" | "stderr"): Promise<void> {
    for await (const text of this.#child[stream].pipeThrough(new TextDecoderStream())) this[stream] += text;
  }
}

/** Runs a command to its end. */
export function run(args: string[], options?: LaunchOptions): Promise<Outcome> {
  return new Process(args, options).exited;
}

/** Starts a listener, on a free port unless `args` name one, and waits until it is ready. */
export async function launch(args: string[], options?: LaunchOptions): Promise<Process & { url: string }> {
  const process = new Process(args.includes("--port") ? args : [...args, "--port", "0"], options);
  try {
    const [, url] = await process.printed(/listening on (wss?:\/\/\S+)\n/);
    return Object.assign(process, { url });
  } catch (error) {
    await process.stop("SIGKILL");
    throw error;
  }
}

function larder(command?: string): string[] {
  const tasks: Record<string, string> = config.tasks;
  const options = (tasks[command ?? ""] ?? tasks.repl).split(" ").filter((word) => word.startsWith("-"));
  return [Deno.execPath(), "run", "--no-prompt", ...options, `${PROJECT}cli/main.ts`];
}
