import assert from "node:assert/strict";
import { release } from "node:os";
import type { UnsentEntry } from "../../../protocol/client_methods.ts";
import { decode, encode } from "../../support/data.ts";
import { until } from "../../support/expect.ts";
import { launch, PROJECT, run } from "../../support/process.ts";
import { Relay } from "../../support/relay.ts";
import { scratch } from "../../support/scratch.ts";
import { test } from "../../support/test.ts";
import { ask, attempt, isMounted, python, quoted, sh, startSite, versionSizes, waiting } from "./site.ts";

for (const signal of ["SIGINT", "SIGTERM"] as const) {
  test(`${signal} unmounts a busy mount, keeps every closed file and publishes no half-written one`, async () => {
    await using site = await startSite();
    const a = await site.mount("a");
    await a.sh("echo whole > open");
    const held = await Deno.open(a.join("open"), { write: true, truncate: true });
    await held.write(encode("half"));
    const writing = attempt(`cd ${a.path}; for ((n = 0; ; n++)); do /bin/echo $n | tee f$n > /dev/null; echo $n; done`);
    await until("some files are closed", () => Deno.stat(`${site.root}/f20`).catch(() => undefined));
    const { code, stderr } = await a.process.stop(signal);
    held.close();
    assert.equal(code, 0, stderr);
    assert.equal(await isMounted(a.path), false);
    for (const n of (await writing).stdout.trim().split("\n")) {
      assert.equal(await Deno.readTextFile(`${site.root}/f${n}`), `${n}\n`);
    }
    assert.match(stderr, /last writes are dropped path=open/);
    assert.equal(await Deno.readTextFile(`${site.root}/open`), "whole\n");
  });
}

test("a server, a proxy and a mount run in one folder with their default directories, as in the README", async () => {
  using home = scratch();
  const options = { cwd: home.path };
  Deno.mkdirSync(home.join("files"));
  await using server = await launch(["server"], options);
  await using proxy = await launch(["proxy", "--server", server.url], options);
  await using running = new AsyncDisposableStack();
  running.adopt(await launch(["mount", "files", "--server", server.url], options), async (mount) => {
    await mount.stop();
  });
  await sh(`echo through the mount > ${quoted(home.join("files/f"))}`);
  assert.match((await run(["repl", "--proxy", proxy.url, "-c", "cat f"])).stdout, /through the mount/);
});

test("fusermount3 -u ends the process, after it has published what a mapping wrote last", async () => {
  await using site = await startSite();
  const a = await site.mount("a");
  const map = "import mmap, os; f = os.open('f', os.O_RDWR); m = mmap.mmap(f, 0); os.close(f); m[:3] = b'new'";
  await a.sh(`echo old > f; python3 -c "${map}"; cd /; fusermount3 -u ${a.path}`);
  assert.equal((await a.process.exited).code, 0);
  assert.equal(await Deno.readTextFile(`${site.root}/f`), "new\n");
});

test("an unmount by force publishes no half-written file", async () => {
  await using site = await startSite();
  const a = await site.mount("a");
  await a.sh("echo whole > f");
  const held = await Deno.open(a.join("f"), { write: true, truncate: true });
  await held.write(encode("half"));
  // Only root can force it. For other users the process is told to stop.
  await sh(Deno.uid() === 0 ? `umount -fl ${a.path}` : `kill ${a.process.pid}`);
  const { stderr } = await a.process.exited;
  held.close();
  assert.match(stderr, /last writes are dropped path=f/);
  assert.equal(await Deno.readTextFile(`${site.root}/f`), "whole\n");
});

test("an unmount by force publishes no truncation that came after the close of a duplicate", async () => {
  await using site = await startSite();
  const a = await site.mount("a");
  await a.sh("echo whole > f");
  const script = `
    import select
    fd = os.open("f", os.O_WRONLY); os.close(os.dup(fd)); os.ftruncate(fd, 0)
    mount = os.pidfd_open(${a.process.pid})
    if os.getuid() == 0: ctypes.CDLL(None).umount2(b"${a.path}", 3) # By force, and lazily.
    else: os.kill(${a.process.pid}, signal.SIGTERM)
    select.select([mount], [], [])`;
  await python(a, script);
  assert.equal(await Deno.readTextFile(`${site.root}/f`), "whole\n");
});

test("an unmount by force leaves no dead mount, even if that is busy", async () => {
  await using site = await startSite();
  const a = await site.mount("a");
  using _busy = await Deno.open(a.path);
  await attempt(Deno.uid() === 0 ? `umount -f ${a.path}` : `kill ${a.process.pid}`);
  await a.process.exited;
  assert.equal(await isMounted(a.path), false);
});

test("it unmounts though PATH leads into the mount", async () => {
  await using site = await startSite();
  const env = { PATH: `${site.directory.join("a/bin")}:${Deno.env.get("PATH")}` };
  const a = await site.mount("a", [], { env });
  a.process.signal("SIGTERM");
  await until("it has unmounted", async () => !await isMounted(a.path));
  assert.equal((await a.process.exited).code, 0);
});

test("it unmounts after a directory above it has been renamed", async () => {
  await using site = await startSite();
  const a = await site.mount("above/my files");
  const moved = site.directory.join("moved/my files");
  await Deno.rename(site.directory.join("above"), site.directory.join("moved"));
  assert.equal((await a.process.stop()).code, 0);
  assert.notEqual((await attempt(`fusermount3 -u ${quoted(moved)}`)).code, 0, "a dead mount was left");
});

test("stopping a mount that was detached while busy leaves its successor alone", async () => {
  await using site = await startSite();
  const old = await site.mount("a");
  using _busy = await Deno.open(old.path);
  await sh(`fusermount3 -uz ${old.path}`);
  const successor = await site.mount("a", ["--cache-dir", site.directory.join("another")]);
  assert.equal((await old.process.stop()).code, 0);
  assert.equal(await isMounted(successor.path), true);
});

test("a mount that a crash left behind is cleared at the next start", async () => {
  await using site = await startSite(["--lease", "1s"]);
  const crashed = await site.mount("my files");
  await crashed.sh("echo kept > f");
  await crashed.process.stop("SIGKILL");
  await assert.rejects(Deno.readTextFile(crashed.join("f")), Deno.errors.NotConnected);
  const again = await site.mount("my files");
  assert.equal(await again.sh("cat f"), "kept\n");
  await again.process.stop();
  assert.equal(await isMounted(again.path), false);
});

test("a silent server gives errors, a failed close keeps its file, and the mount recovers", async () => {
  await using site = await startSite(["--lease", "500ms"]);
  const a = await site.mount("a", ["--timeout", "1s"]);
  await a.sh("echo cached > f; cat f");
  using reader = await Deno.open(a.join("f"));
  const write = "import os, signal; f = os.open('lost', os.O_CREAT | os.O_WRONLY); os.write(f, b'precious')";
  const close = await attempt(
    `cd ${a.path}; python3 -c "${write}; os.kill(${site.server.pid}, signal.SIGSTOP); os.close(f)"`,
  );
  assert.match(close.stderr, /No route to host/);
  assert.match((await attempt(`cat ${a.join("f")}`)).stderr, /No route to host/);
  assert.match((await attempt(`ls ${a.path}`)).stderr, /No route to host/);
  assert.equal((await reader.stat()).size, 7);

  site.server.signal("SIGCONT");
  await until("the mount answers again", async () => (await attempt(`ls ${a.path}`)).code === 0);
  const { entries } = await ask<{ entries: UnsentEntry[] }>(a, "unsent");
  assert.deepEqual(entries.map(({ path, size }) => [path, size]), [["lost", 8]]);
  assert.equal(await a.sh("cat f"), "cached\n");
});

test("a program that waits for the server can be killed, and a harmless signal doesn't fail its call", async () => {
  await using site = await startSite();
  const a = await site.mount("a", ["--mode", "check", "--timeout", "10m"]);
  await a.sh("echo text > f");
  site.server.signal("SIGSTOP");
  const call = `signal.signal(signal.SIGUSR1, lambda *_: 0); print(ctypes.CDLL(None).access(b"${a.join("f")}", 0))`;
  const [survivor, doomed] = [await waiting(call), await waiting(call)];
  for (const child of [survivor, doomed]) child.kill("SIGUSR1");
  doomed.kill("SIGKILL");
  assert.equal((await doomed.output()).signal, "SIGKILL");
  site.server.signal("SIGCONT");
  assert.equal(decode((await survivor.output()).stdout), "0\n");
});

test("under a lease, the kernel answers from its own cache", async () => {
  await using site = await startSite(["--lease", "10m"]);
  const a = await site.mount("a");
  const [major, minor] = release().split(".").map(Number);
  const byName = major * 100 + minor >= 616;
  await a.sh("mkdir d; echo cached > d/f; ln -s d/f link; cat link");
  // With the mount's process stopped, any request to it would wait until the time limit.
  const script = `
    fd = os.open("link", os.O_RDONLY); os.stat("link")
    os.kill(${a.process.pid}, signal.SIGSTOP)
    try: print(os.pread(fd, 6, 0).decode(), os.stat(${byName ? '"link"' : "fd"}).st_size)
    finally: os.kill(${a.process.pid}, signal.SIGCONT)`;
  assert.equal(await python(a, script), "cached 7\n");
});

test("the kernel forgets what it has cached when the lease lapses", async () => {
  await using site = await startSite(["--lease", "1s"]);
  await using relay = await Relay.start(site.server.url);
  const [a, b] = await Promise.all([site.mount("a"), site.mount("b", ["--server", relay.url, "--timeout", "3s"])]);
  await a.sh("echo old > f");
  assert.equal(await b.sh("cat f; stat -c %s f"), "old\n4\n");
  relay.silence();
  await a.sh("echo newer > f");
  assert.match((await attempt(`stat ${b.join("f")}`)).stderr, /No route to host/);
});

test("a program that is killed while it waits to open a file does not truncate it", async () => {
  await using site = await startSite(["--lease", "10m"]);
  const a = await site.mount("a", ["--timeout", "10m"]);
  await a.sh("mkdir d; echo kept > d/f; cat d/f; stat d/f");
  site.server.signal("SIGSTOP");
  // The open waits behind the rename of its directory, which waits for the server.
  const renamer = await waiting(`os.rename("${a.join("d")}", "${a.join("e")}")`);
  const opener = await waiting(`open("${a.join("d/f")}", "w")`);
  opener.kill("SIGKILL");
  await opener.output();
  site.server.signal("SIGCONT");
  assert.equal((await renamer.output()).code, 0);
  assert.equal((await a.process.stop()).code, 0);
  assert.equal(await Deno.readTextFile(`${site.root}/e/f`), "kept\n");
});

test("what keeps it from mounting is explained", async () => {
  await using site = await startSite();
  const taken = await site.mount("taken");
  const [free, cache] = [site.directory.join("free"), site.directory.join("cache")];
  await sh(`mkdir ${free}; touch ${free}.file; ln -s ${free} ${free}.link`);
  const cases: [args: string[], code: number, message: RegExp, env?: Record<string, string>][] = [
    [[free], 1, /fusermount3 was not found; install FUSE 3 \(the package fuse3/, { PATH: free }],
    [[`${free}/missing`], 1, /cannot mount .*missing: no such directory/],
    [[`${free}.file`], 1, /cannot mount .*: not a directory/],
    [[taken.path], 1, /another Larder process has it mounted/],
    [[free, "--cache-dir", `${free}.link/cache`], 2, /lies inside .*; choose another --cache-dir/],
    [[free, "--port", new URL(taken.process.url).port], 1, /port \d+ of 127.0.0.1 is in use/],
  ];
  for (const [args, code, message, env] of cases) {
    const outcome = await run(["mount", "--server", site.server.url, "--cache-dir", cache, "--port", "0", ...args], {
      env,
    });
    assert.match(outcome.stderr, message);
    assert.equal(outcome.code, code, outcome.stderr);
  }
  assert.equal(await isMounted(free), false);
  assert.equal(await taken.sh("echo fine | tee f"), "fine\n");
});

test("a user who isn't root can mount, and modes bind that user", async () => {
  await using site = await startSite();
  const home = site.directory.join("home");
  await sh(`
    mkdir -p ${home}/mnt; chmod 755 ${site.directory.path}; cp ${Deno.execPath()} ${home}/deno
    cd ${PROJECT}; ${home}/deno bundle -q -o ${home}/larder.js cli/main.ts`);
  // Root tries it as `nobody`, in a namespace whose /dev/fuse has the mode that distributions give it.
  const nobody = "setpriv --reuid 65534 --regid 65534 --clear-groups";
  const setUp = `chown -R 65534:65534 ${home}; mkdir ${home}.dev; mount -t tmpfs none ${home}.dev
    mknod -m 666 ${home}.dev/fuse c 10 229; mount --bind ${home}.dev/fuse /dev/fuse; exec ${nobody} "$@"`;
  const isRoot = Deno.uid() === 0;
  const program = [
    ...isRoot ? ["unshare", "--mount", "sh", "-ec", setUp, "sh"] : [],
    `${home}/deno`,
    "run",
    "-A",
    "larder.js",
  ];
  const env = { HOME: home, DENO_DIR: `${home}/.deno` };
  await using mount = await launch(["mount", "mnt", "--server", site.server.url], { program, cwd: home, env });
  const script = `cd ${home}/mnt; echo one > f; /bin/echo mine > f; chmod 444 f; stat -c %u f
    (echo no > f) 2>&1 | grep -o Permission.*`;
  const { stdout } = await attempt(`${isRoot ? `nsenter -m -t ${mount.pid} ${nobody}` : ""} bash -c '${script}'`);
  assert.deepEqual(await versionSizes({ process: mount }, "f"), [4, 5]);
  assert.equal((await mount.stop()).code, 0);
  assert.equal(stdout, `${isRoot ? 65534 : Deno.uid()}\nPermission denied\n`);
  assert.equal(await Deno.readTextFile(`${site.root}/f`), "mine\n");
});
