import assert from "node:assert/strict";
import { join } from "node:path";
import { decode } from "../../support/data.ts";
import { until } from "../../support/expect.ts";
import { launch, type LaunchOptions, type Process, run } from "../../support/process.ts";
import { scratch } from "../../support/scratch.ts";

/** A `larder mount` process. */
interface Mounted {
  path: string;
  process: Process & { url: string };
  join(...names: string[]): string;
  /** Runs a script in the mount, asserts that it succeeds, and returns its output. */
  sh(script: string): Promise<string>;
}

/** Runs a script with bash. The time limit only keeps a broken test from hanging. */
export async function attempt(script: string): Promise<{ code: number; stdout: string; stderr: string }> {
  const { code, stdout, stderr } = await new Deno.Command("timeout", {
    args: ["--signal=KILL", "120", "bash", "-euo", "pipefail", "-c", script],
    env: { LC_ALL: "C.UTF-8", GIT_CONFIG_GLOBAL: "/dev/null", GIT_CONFIG_SYSTEM: "/dev/null" },
    stdin: "null",
  }).output();
  return { code, stdout: decode(stdout), stderr: decode(stderr) };
}

export async function sh(script: string): Promise<string> {
  const { code, stdout, stderr } = await attempt(script);
  assert.equal(code, 0, `${script}\n${stdout}${stderr}`);
  return stdout;
}

export function quoted(text: string): string {
  return `'${text.replaceAll("'", `'\\''`)}'`;
}

export async function isMounted(path: string): Promise<boolean> {
  return (await Deno.readTextFile("/proc/self/mounts")).includes(` ${path.replaceAll(" ", "\\040")} `);
}

/** A server and its mounts. Each is a process of its own, since closing a file on a mount blocks the caller's thread. */
export async function startSite(serverFlags: string[] = []) {
  await using starting = new AsyncDisposableStack();
  const directory = starting.use(scratch());
  const root = directory.join("root");
  await Deno.mkdir(root);
  const server = starting.use(await launch(["server", "--root", root, ...serverFlags]));
  const running = starting.move();

  async function mount(name: string, flags: string[] = [], options?: LaunchOptions): Promise<Mounted> {
    const path = directory.join(name);
    if (!await isMounted(path)) await Deno.mkdir(path, { recursive: true });
    running.defer(async () => void (await isMounted(path) && await sh(`fusermount3 -uz ${quoted(path)}`)));
    const upstream = flags.includes("--server") ? [] : ["--server", server.url];
    const process = running.use(
      await launch(["mount", path, "--cache-dir", `${path}.cache`, ...upstream, ...flags], options),
    );
    return {
      path,
      process,
      join: (...names) => join(path, ...names),
      sh: (script) => sh(`cd ${quoted(path)}\n${script}`),
    };
  }

  return { directory, root, server, mount, [Symbol.asyncDispose]: () => running.disposeAsync() };
}

/** Runs Python, which reaches system calls that Deno doesn't. `refusal(f, …)` gives the name of a call's error. */
export function python(mount: Mounted, script: string): Promise<string> {
  const indent = /^\n( *)/.exec(script)![1];
  return mount.sh(`python3 - <<'END'
import ctypes, errno, fcntl, mmap, os, signal, subprocess
def refusal(call, *args):
  try: call(*args)
  except OSError as error: return errno.errorcode[error.errno]
${script.replaceAll(`\n${indent}`, "\n")}
END`);
}

/** Starts Python, and returns once it waits for a mount. */
export async function waiting(script: string): Promise<Deno.ChildProcess> {
  const args = ["-c", `import ctypes, os, signal\n${script}`];
  const child = new Deno.Command("python3", { args, stdout: "piped" }).spawn();
  const wait = () => Deno.readTextFile(`/proc/${child.pid}/wchan`);
  await until("it waits for the mount", async () => /request_wait_answer|fuse/.test(await wait()));
  return child;
}

/** Runs one REPL command through the mount's port, and returns the proxy's result. */
export async function ask<T>({ process }: Pick<Mounted, "process">, command: string): Promise<T> {
  const { code, stdout, stderr } = await run(["repl", "--proxy", process.url, "--json", "-c", command]);
  assert.equal(code, 0, stdout + stderr);
  return JSON.parse(stdout).result;
}

/** The sizes of a file's versions, oldest first. */
export async function versionSizes(mount: Pick<Mounted, "process">, path: string): Promise<number[]> {
  const { versions } = await ask<{ versions: { size: number }[] }>(mount, `history ${path}`);
  return versions.map(({ size }) => size).reverse();
}
