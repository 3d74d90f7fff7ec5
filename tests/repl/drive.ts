import { Buffer } from "node:buffer";
import { Readable, Writable } from "node:stream";
import { type ReplOptions, runRepl } from "../../repl/repl.ts";

interface DriveOptions extends Omit<ReplOptions, "proxy"> {
  stdin?: Iterable<Uint8Array> | AsyncIterable<Uint8Array>;
  /** Whether standard output claims to be a terminal. */
  isTTY?: boolean;
}

/** Runs the REPL in this process against a real proxy, and returns all that it printed. */
export async function drive({ url }: { url: string }, script: string | DriveOptions) {
  const { stdin = [], isTTY, ...options }: DriveOptions = typeof script === "string" ? { commands: script } : script;
  const printed: Record<"stdout" | "stderr", Uint8Array[]> = { stdout: [], stderr: [] };
  const sink = (name: keyof typeof printed) =>
    new Writable({
      write(chunk, _, done) {
        printed[name].push(chunk);
        done();
      },
    });
  const streams = {
    stdin: Readable.from(stdin),
    stdout: Object.assign(sink("stdout"), { isTTY }),
    stderr: sink("stderr"),
  };
  const status = await runRepl({ proxy: url, ...options }, streams);
  const bytes = Buffer.concat(printed.stdout);
  return { status, bytes, stdout: bytes.toString(), stderr: Buffer.concat(printed.stderr).toString() };
}

/** What each command printed with `--json`. */
export async function answers(proxy: { url: string }, commands: string) {
  const { stdout } = await drive(proxy, { commands, json: true });
  return stdout.trimEnd().split("\n").map((line) => JSON.parse(line));
}

/** The output of commands that must succeed without a warning. */
export async function shown(proxy: { url: string }, commands: string): Promise<string> {
  const { status, stdout, stderr } = await drive(proxy, commands);
  if (status !== 0 || stderr !== "") throw new Error(`${commands}\nexited with ${status}:\n${stderr}`);
  return stdout;
}
