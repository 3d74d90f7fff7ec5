import assert from "node:assert/strict";
import { launch, Process, PROJECT, run } from "../support/process.ts";
import { RpcClient } from "../support/rpc_client.ts";
import { scratch } from "../support/scratch.ts";
import { test } from "../support/test.ts";

const namesIn = (path: string) => Array.from(Deno.readDirSync(path), ({ name }) => name);

test("start needs no set-up, and prints only its script's output", async () => {
  using home = scratch();
  const first = await run(["start"], { cwd: home.path, stdin: "cat welcome.txt\n" });
  assert.deepEqual([first.code, first.stderr], [0, ""]);
  assert.match(first.stdout, /^Welcome to Larder/);
  const second = await run(["start", "--json", "--token", "t", "-c", "cat missing"], { cwd: home.path });
  assert.deepEqual([second.code, JSON.parse(second.stdout).ok], [1, false]);
  assert.deepEqual(namesIn(home.path), ["larder-files"]);
});

test("a signal ends start in good order", async () => {
  using home = scratch();
  await using start = await launch(["start", "files", "--port", "0"], { cwd: home.path, stdin: "open" });
  using client = await RpcClient.connect(start.url);
  await client.put("f", "text");
  assert.equal((await start.stop()).code, 143);
  assert.equal(Deno.readTextFileSync(home.join("files/f")), "text");
});

test("server, proxy and repl work together under tokens, which no log shows", async () => {
  using home = scratch();
  const cwd = home.path;
  Deno.writeTextFileSync(home.join("tokens"), "s3cret-w name=ada\r\ns3cret-r read-only\r\n");
  Deno.writeTextFileSync(home.join("local.txt"), "hello");
  const env = { LARDER_LOG_LEVEL: "debug", LARDER_LOG_FORMAT: "json" };
  await using server = await launch(["server", "--token", "s3cret-s"], { cwd, env });
  await using proxy = await launch(["proxy", "--server", server.url, "--tokens", "tokens"], {
    cwd,
    env: { ...env, LARDER_SERVER_TOKEN: "s3cret-s" },
  });
  const repl = (token: string, commands: string) =>
    run(["repl", "--proxy", proxy.url, "--token", token, "-c", commands], { cwd });
  assert.equal((await repl("s3cret-w", "put local.txt f")).code, 0);
  const outcomes = await Promise.all([repl("s3cret-r", "cat f"), repl("s3cret-r", "unlink f"), repl("s3cret", "ls")]);
  assert.deepEqual(outcomes.map(({ code }) => code), [0, 1, 1]);
  assert.match(outcomes[0].stdout, /^hello/);

  for (const [process, signal] of [[proxy, "SIGINT"], [server, "SIGTERM"]] as const) {
    const { code, stdout, stderr } = await process.stop(signal);
    assert.equal(code, 0);
    assert.match(stdout, /^[^\n]* listening on ws:\/\/127\.0\.0\.1:\d+\n$/);
    assert.equal(stderr.trimEnd().split("\n").map((line) => JSON.parse(line).message).at(-1), "stopped");
    assert.doesNotMatch(stderr, /s3cret/);
  }
});

test("wrong usage exits 2 with its cause, and makes nothing on the disk", async () => {
  using home = scratch();
  const cases: [string[], RegExp][] = [
    [[], /Usage: larder/],
    [["serve"], /Did you mean server/],
    [["proxy", "--cache-sise", "1g"], /Did you mean --cache-size/],
    [["proxy", "--cache-size", "lots"], /--cache-size: "lots" is not a size/],
    [["server", "--port", "70000"], /not a port/],
    [["server", "--host", "0.0.0.0"], /needs a token/],
    [["server", "--tls-cert", "cert.pem"], /go together/],
    [["server", "--root", "r", "--blobs", "s3://b"], /either --root/],
    [["repl", "script", "-c", "ls"], /either a script or -c/],
    [["check"], /say what to check/],
  ];
  await Promise.all(cases.map(async ([args, cause]) => {
    const { code, stdout, stderr } = await run(args, { cwd: home.path });
    assert.deepEqual([code, stdout], [2, ""], args.join(" "));
    assert.match(stderr, cause);
  }));
  assert.deepEqual(namesIn(home.path), []);
});

test("a failure exits 1 with one line that names its cause", async () => {
  using home = scratch();
  const cwd = home.path;
  Deno.writeTextFileSync(home.join("file"), "");
  for (const name of ["root", "other"]) Deno.mkdirSync(home.join(name));
  await using server = await launch(["server", "--root", "root"], { cwd });
  const cases: [string[], RegExp][] = [
    [["server", "--root", "root", "--port", "0"], /in use by another/],
    [["server", "--root", "other", "--port", new URL(server.url).port], /port \d+ .* is in use/],
    [["server", "--root", "file", "--port", "0"], /file.*not a directory/i],
    [["proxy", "--cache-dir", "file/c", "--server", server.url, "--port", "0"], /file\/c/],
    [["server", "--tokens", "absent"], /--tokens absent: no such file/],
    [["server", "--root", "absent"], /serve absent: .*does not exist/],
    [["check", "--root", "absent"], /absent/],
    [["check", "--cache-dir", "absent"], /absent/],
  ];
  await Promise.all(cases.map(async ([args, cause]) => {
    const { code, stderr } = await run(args, { cwd });
    assert.equal(code, 1, `${args.join(" ")}: ${stderr}`);
    assert.match(stderr, /^larder: .*\n$/);
    assert.match(stderr, cause);
  }));
  assert(!namesIn(cwd).includes("absent"));
});

test("check finds a damaged copy, and repairs it when asked", async () => {
  using home = scratch();
  const cwd = home.path;
  Deno.writeTextFileSync(home.join("local.txt"), "hello");
  await run(["start", "root", "--cache-dir", "cache", "-c", "put local.txt f"], { cwd });
  const sound = await run(["check", "--root", "root", "--cache-dir", "cache"], { cwd });
  assert.deepEqual([sound.code, sound.stdout], [0, "root: 1 checked, no problems\ncache: 1 checked, no problems\n"]);
  Deno.writeTextFileSync(home.join("cache/data", namesIn(home.join("cache/data"))[0]), "jello");
  const check = (...flags: string[]) => run(["check", "--cache-dir", "cache", ...flags], { cwd });
  const damaged = await check("--json");
  assert.deepEqual([damaged.code, JSON.parse(damaged.stdout).problems[0].path], [1, "f"]);
  assert.deepEqual([(await check("--repair")).code, (await check()).code], [0, 0]);
});

test("a task takes relative paths from where it was typed", async () => {
  using home = scratch();
  const program = [Deno.execPath(), "task", "-q", "--config", `${PROJECT}deno.json`];
  await using start = new Process(["start", "files", "-c", "mkdir made"], { cwd: home.path, program });
  assert.equal((await start.exited).code, 0);
  assert(Deno.statSync(home.join("files/made")).isDirectory);
});
