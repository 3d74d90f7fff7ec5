import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { MiB } from "../../protocol/limits.ts";
import { encode, randomBytes } from "../support/data.ts";
import { sameBytes, until } from "../support/expect.ts";
import { PROJECT, run } from "../support/process.ts";
import { Rig } from "../support/rig.ts";
import { scratch } from "../support/scratch.ts";
import { test } from "../support/test.ts";
import { answers, drive, shown } from "./drive.ts";

const SCRIPT = `open "my café.txt" create      # prints the descriptor, 3
write 3 "hello\\n"
lseek 3 0 set
read 3 5
close 3
f = open "my café.txt"
read $f
close $f
`;
const OUTPUT = /^3\nwrote 6 bytes\n0\nhello\npublished version \d+\n4\nhello\n$/;

test("a script runs as people save it, from a file or from standard input", async () => {
  await using rig = await Rig.start();
  using directory = scratch();
  const proxy = await rig.proxy();
  const script = directory.join("script.txt");
  const shouted = SCRIPT.replace(/^(open|write|lseek|close)|create|set/gm, (word) => word.toUpperCase());
  for (
    const bytes of [
      encode(SCRIPT),
      encode(`\ufeff${SCRIPT.trimEnd().replaceAll("\n", "\r\n")}`),
      encode(shouted.replaceAll(" 3", "\t3").replaceAll("\n", "\r")),
      Buffer.from(`\ufeff${SCRIPT}`, "utf16le"),
      Buffer.from(SCRIPT, "utf16le").swap16(),
    ]
  ) {
    Deno.writeFileSync(script, bytes);
    assert.match((await drive(proxy, { script })).stdout, OUTPUT);
    assert.match((await drive(proxy, { stdin: [bytes] })).stdout, OUTPUT);
  }
  assert.equal(Deno.readTextFileSync(rig.inRoot("my café.txt")), "hello\n");

  Deno.writeFileSync(script, Buffer.from("mkdir first\nmkdir café", "latin1"));
  const { status, stderr } = await drive(proxy, { script });
  assert.equal(status, 1);
  assert.match(stderr, /cannot read .*script.txt: line 2 is not valid UTF-8/);
  assert.doesNotMatch(await shown(proxy, "ls"), /first/);
  assert.match((await drive(proxy, { script: directory.join("none") })).stderr, /none: no such file/);
});

test("a script stops at its first failure, names the line and exits 1", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy();
  const { status, stderr } = await drive(proxy, "mkdir a; mkdir b\n\ncat missing; mkdir c\nmkdir d");
  assert.deepEqual([status, stderr], [1, "line 3: open missing: no such file (ENOENT)\n"]);
  assert.match(await shown(proxy, "ls; exit; mkdir e\nmkdir f"), /^[^\n]* a\/\n[^\n]* b\/\n$/);
  assert.equal((await answers(proxy, "ls"))[0].result.entries.length, 2);
});

test("a line from standard input runs before the next has come", async () => {
  await using rig = await Rig.start();
  async function* stdin() {
    yield encode("mkdir first\n");
    await until("it has run", () => [...Deno.readDirSync(rig.root)].some(({ name }) => name === "first"));
    yield encode("rmdir first");
  }
  assert.equal((await drive(await rig.proxy(), { stdin: stdin() })).status, 0);
});

test("a script that leaves writes unclosed publishes nothing and exits 1", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy();
  for (const change of ["write 3 x", "truncate 3 5", "write 3 x; exit", "open a write --truncate"]) {
    const { status, stderr } = await drive(proxy, `open a create; ${change}`);
    assert.equal(status, 1);
    assert.match(stderr, /descriptor \d \(a\) has writes that were not published/);
  }
  assert.equal(await shown(proxy, "cat a"), "");
  for (const end of ["sync 3", "abort 3", "unlink a"]) await shown(proxy, `open a create; write 3 x; ${end}`);
});

test("--json prints the proxy's own result or error for each command", async () => {
  await using rig = await Rig.start();
  const all = await answers(
    await rig.proxy(),
    'open a create; write 3 "\\xff\\0"; lseek 3 0; read 3; close 3; cat a; read 3',
  );
  const [created, closed] = [all[0].result.version, all[4].result.version];
  assert.ok(closed > created);
  assert.deepEqual(all, [
    { ok: true, result: { fd: 3, version: created, size: 0 } },
    { ok: true, result: { written: 2 } },
    { ok: true, result: { position: 0 } },
    { ok: true, result: { data: "/wA=" } },
    { ok: true, result: { version: closed } },
    { ok: true, result: { data: "/wA=" } },
    { ok: false, error: { code: -9, message: "read 3: no such descriptor", data: { errno: "EBADF" } } },
  ]);
});

test("mistakes get a message that says what to type", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy();
  const cases: [string, RegExp][] = [
    ["opne a", /no command opne; did you mean open\?/],
    ["unsent rety x", /did you mean retry\?/],
    ["constructor", /no command constructor; help lists them/],
    ["open a craete", /did you mean create\?/],
    ["open", /PATH is missing.*\nusage: open PATH/],
    ["cat my file.txt", /put a name with spaces in quotes/],
    ["close 3 --froce", /did you mean --force\?/],
    ["close 3 --force=no", /takes no value/],
    ["cat a --version", /needs a value/],
    ["read three", /FD must be a whole number/],
    ["file = open a create; read $flie", /\$flie is not set; did you mean \$file\?/],
    ['cat "\\xff"', /PATH is not valid UTF-8/],
    ["chmod u+x a", /octal/],
    ["touch a --time 01/02/2024", /not a time/],
    ["ttr 5", /not a duration/],
    ["ln a b", /no hard links/],
    ["cd ..", /EPERM/],
  ];
  for (const [commands, message] of cases) {
    const { status, stderr } = await drive(proxy, commands);
    assert.equal(status, 1, commands);
    assert.match(stderr, message);
  }
});

test("the REPL says what to do when there is no proxy at the address", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy({ tokens: [{ secret: "secret" }] });
  assert.match((await drive(rig.server, "ls")).stderr, /not a proxy.*\n.*larder proxy --server/);
  assert.match((await drive(proxy, "ls")).stderr, /--token/);
  assert.equal((await drive(proxy, { commands: "ls", token: "secret" })).status, 0);
  proxy.relay.refusing = true;
  assert.match((await drive(proxy.relay, "ls")).stderr, /Is the proxy running\?/);
  assert.equal((await answers(proxy.relay, "ls"))[0].error.data.errno, "EHOSTUNREACH");
});

test("cat gives a pipe the exact bytes, and nothing garbles a terminal", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy();
  const bytes = randomBytes(2 * MiB + 1);
  Deno.writeFileSync(rig.inRoot("binary"), bytes);
  Deno.writeTextFileSync(rig.inRoot("\x1b[2J\n"), "\x1b]0;title\x07");
  Deno.symlinkSync("\x9b1m", rig.inRoot("link"));
  sameBytes((await drive(proxy, "cat binary")).bytes, bytes);

  const commands = 'cat binary; cat "\\x1b[2J\\n"; open binary; read 5 999; ls -l; readlink link; cache; cat "\\x1b[H"';
  const { stdout, stderr } = await drive(proxy, { commands, isTTY: true });
  assert.doesNotMatch((stdout + stderr).replace(/[\n\t]/g, ""), /\p{Cc}/u);
  assert.ok(stdout.includes("\\x1b]0;title\\x07\n") && stdout.includes('"\\x1b[2J\\n"') && stdout.length < 10_000);
  assert.match(stderr, /binary is binary.*2 MiB[^]*open \\x1b\[H: no such file/);
});

test("larder repl runs -c, and exits with the script's status", async () => {
  await using rig = await Rig.start();
  const { url } = await rig.proxy();
  const [good, bad] = await Promise.all([
    run(["repl", "--proxy", url], { stdin: SCRIPT }),
    run(["repl", "--proxy", url, "--json", "-c", "pwd; cat none"]),
  ]);
  assert.match(good.stdout, OUTPUT);
  assert.deepEqual([good.code, bad.code], [0, 1]);
  assert.deepEqual(bad.stdout.trim().split("\n").map((line) => JSON.parse(line).ok), [true, false]);
});

test("when the reader of its output leaves, a script ends quietly", async () => {
  await using rig = await Rig.start();
  Deno.writeFileSync(rig.inRoot("big"), new Uint8Array(2 * MiB).fill(0x61));
  const repl = [
    Deno.execPath(),
    "run",
    "-q",
    "-P",
    `${PROJECT}cli/main.ts`,
    "repl",
    "--proxy",
    (await rig.proxy()).url,
  ];
  const program = ["sh", "-c", '"$@" | head -c 3', "sh", ...repl];
  const { stdout, stderr } = await run(["-c", "cat big; mkdir later"], { program });
  assert.deepEqual([stdout, stderr], ["aaa", ""]);
  assert.throws(() => Deno.statSync(rig.inRoot("later")), Deno.errors.NotFound);
});
