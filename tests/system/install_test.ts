import assert from "node:assert/strict";
import { dirname, join } from "node:path";
import config from "../../deno.json" with { type: "json" };
import { launch, PROJECT, run } from "../support/process.ts";
import { scratch } from "../support/scratch.ts";
import { test } from "../support/test.ts";

type Scratch = ReturnType<typeof scratch>;

async function succeed(line: string[], options: { cwd: string; env?: Record<string, string> }) {
  const { code, stdout, stderr } = await run(line.slice(1), { ...options, program: [line[0]] });
  assert.equal(code, 0, `${line.join(" ")}: ${stderr}`);
  return stdout.trim();
}

/** A repository of the files as they are now, committed or not. */
async function cloneInto(home: Scratch) {
  const cwd = home.join("clone");
  const listed = await succeed(["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"], {
    cwd: PROJECT,
  });
  const deleted = (await succeed(["git", "ls-files", "-z", "--deleted"], { cwd: PROJECT })).split("\0");
  for (const path of listed.split("\0").filter((path) => path && !deleted.includes(path))) {
    Deno.mkdirSync(dirname(join(cwd, path)), { recursive: true });
    Deno.copyFileSync(PROJECT + path, join(cwd, path));
  }
  const commit = "git init -q && git add . && git -c user.name=test -c user.email=test@example.com commit -qm all";
  await succeed(["sh", "-c", commit], { cwd });
  return cwd;
}

/** A PATH with Node and the launcher's own tools, but no Deno. */
async function nodeOnly(home: Scratch) {
  Deno.mkdirSync(home.join("path"));
  for (const tool of ["node", "dirname", "readlink"]) {
    Deno.symlinkSync(await succeed(["sh", "-c", `command -v ${tool}`], { cwd: home.path }), home.join("path", tool));
  }
  return home.join("path");
}

/** Moves a file through a server and a proxy, from an empty folder and with an empty Deno cache. */
async function doMainJob(home: Scratch, { larder, path }: { larder: string; path: string }) {
  const cwd = home.join("empty folder");
  Deno.mkdirSync(cwd);
  const options = { cwd, program: [larder], env: { PATH: path, DENO_DIR: home.join("deno-dir") } };
  await using server = await launch(["server"], options);
  await using proxy = await launch(["proxy", "--server", server.url], options);
  const heapFlags = (words: string) => /--v8-flags=[\w=,-]+/.exec(words)?.[0];
  assert.equal(heapFlags(Deno.readTextFileSync(`/proc/${proxy.pid}/cmdline`)) ?? "none", heapFlags(config.tasks.proxy));
  Deno.writeTextFileSync(join(cwd, "my notes"), "hello");
  const repl = ["repl", "--proxy", proxy.url];
  assert.match((await run(repl, { ...options, stdin: 'put "my notes" f\ncat f\n' })).stdout, /hello/);
  assert.equal(Deno.readTextFileSync(join(cwd, "larder-files/f")), "hello");
  assert.equal((await run([...repl, "-c", "cat missing"], options)).code, 1);
  assert.equal((await run(["proxy", "--mode", "wrong"], options)).code, 2);
  const stopped = await proxy.stop("SIGTERM");
  assert.deepEqual([stopped.code, stopped.stderr.endsWith("stopped\n")], [0, true]);
  // Its output ends only if no process is left behind to hold it open.
  assert.equal((await server.stop("SIGKILL")).signal, "SIGKILL");
}

const NPM_INSTALL = ["npm", "install", "--ignore-scripts", "--no-audit", "--no-fund"];

test("npm installs the tarball, globally", async () => {
  using home = scratch();
  const clone = await cloneInto(home);
  const tarball = await succeed(["npm", "pack", "--silent", "--pack-destination", home.path], { cwd: clone });
  await succeed([...NPM_INSTALL, "--global", "--prefix", home.join("prefix"), home.join(tarball)], { cwd: home.path });
  Deno.removeSync(clone, { recursive: true });
  await doMainJob(home, { larder: home.join("prefix/bin/larder"), path: await nodeOnly(home) });
});

test("npm installs a git URL, into a project", async () => {
  using home = scratch();
  const clone = await cloneInto(home);
  Deno.writeTextFileSync(home.join("package.json"), "{}");
  await succeed([...NPM_INSTALL, `git+file://${clone}`], { cwd: home.path });
  Deno.removeSync(clone, { recursive: true });
  await doMainJob(home, { larder: home.join("node_modules/.bin/larder"), path: await nodeOnly(home) });
});

test("deno install works from a clone, and neither it nor a task changes the clone", async () => {
  using home = scratch();
  const options = { cwd: await cloneInto(home), env: { DENO_DIR: home.join("deno-dir") } };
  assert.match(await succeed([Deno.execPath(), "task", "start", "-c", "ls"], options), /welcome\.txt/);
  const manual = Deno.readTextFileSync(`${PROJECT}docs/operations.md`).replace(/\\\n +/g, "");
  const [, documented] = /^deno install (.*)$/m.exec(manual)!;
  await succeed([Deno.execPath(), "install", "--root", home.path, ...documented.split(" ")], options);
  assert.equal(await succeed(["git", "status", "--porcelain"], options), "");
  await doMainJob(home, { larder: home.join("bin/larder"), path: dirname(Deno.execPath()) });
});
