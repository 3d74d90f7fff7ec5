import assert from "node:assert/strict";
import { Writable } from "node:stream";
import { KiB } from "../../protocol/limits.ts";
import { usageOf } from "../../repl/command.ts";
import { COMMANDS } from "../../repl/commands/all.ts";
import { Output } from "../../repl/output.ts";
import { complete } from "../../repl/terminal/completion.ts";
import { Workspace } from "../../repl/workspace.ts";
import { Rig } from "../support/rig.ts";
import { scratch } from "../support/scratch.ts";
import { test } from "../support/test.ts";
import { answers, drive, shown } from "./drive.ts";

test("names and attributes can be changed and shown", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy();
  await shown(proxy, "mkdir -p a/b; mkdir -p a/b; cd a; touch f --time 2020-01-02T03:04:05Z; chmod 640 f; ln -s f l");
  const { mode, mtime } = Deno.statSync(rig.inRoot("a/l"));
  assert.deepEqual([mode! & 0o777, mtime!.toISOString()], [0o640, "2020-01-02T03:04:05.000Z"]);
  assert.match(await shown(proxy, "ls -l a"), /^d.* b\/\n-rw-r----- +0 +2020-01-0\d .* f\nl.* l -> f\n$/);
  assert.match(await shown(proxy, "ls a/f"), /^-rw-r----- +0 B .* a\/f\n$/);
  assert.match(await shown(proxy, "stat a/l; stat a/l --no-follow"), /^kind +file[^]*640[^]*kind +symlink/);
  assert.equal(await shown(proxy, "cd a/b; readlink ../l; mv /a /c; pwd; mv ../f .; rm ../l; cd; pwd"), "f\n/c/b\n/\n");
  assert.match((await drive(proxy, "touch g; mv g c/b/f --no-replace")).stderr, /EEXIST/);
  assert.match((await drive(proxy, "mkdir -p g/x")).stderr, /ENOTDIR/);
  assert.equal(await shown(proxy, "unlink c/b/f; rmdir c/b; ls c"), "");
});

test("descriptors take offsets, sizes and flags", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy();
  await shown(proxy, 'f = open a CREATE-NEW; write $f one two "-x" "$f"; write $f ONE --offset=0; close $f');
  await shown(proxy, "open a write --append; write 3 !; close 3; touch a");
  assert.equal(await shown(proxy, "cat a"), "ONE two -x $f!");
  assert.equal(
    await shown(proxy, "open a; read 3 3 --offset 4; lseek 3 -1 END; read 3; lseek 3 1k"),
    "3\ntwo\n13\n!\n1024\n",
  );
  assert.match(await shown(proxy, "open a write; truncate 3 2; mv a b; fds; close 3"), /3 +write +unpublished +b\n/);
  assert.equal(await shown(proxy, "cat b"), "ON");
});

test("a close that overwrote unseen work says so, and its advice brings that work back", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy({ name: "desk" });
  const race = 'open "a b" create; open "a b" write; write 4 theirs; close 4; write 3 mine; close 3';
  const { status, stderr } = await drive(proxy, race);
  assert.equal(status, 0);
  const [, see, restore] = /replaced version.*\n.*: +(cat .*)\n.*: +(restore .*)\n/.exec(stderr)!;
  assert.equal(await shown(proxy, `cat "a b"; ${see}`), "minetheirs");
  assert.match(await shown(proxy, `${restore}; cat "a b"`), /theirs$/);
  assert.match(await shown(proxy, 'history "a b"'), /^VERSION +SIZE +MODIFIED +BY\n\d+ +6 B .*desk.*\n\d+ +4 B/);
});

test("a failed close says where the bytes are, and they can be saved, retried and discarded", async () => {
  await using rig = await Rig.start();
  using local = scratch();
  const proxy = await rig.proxy();
  const failClose = async () => {
    const race = "open a create; open a write; write 4 theirs; close 4; write 3 mine!! ; close 3 --if-version 1";
    const { stderr } = await drive(proxy, race);
    assert.doesNotMatch(stderr, /not published/);
    return /Nothing is lost[^]*unsent save (\w+)/.exec(stderr)![1];
  };
  const id = await failClose();
  assert.match(await shown(proxy, "unsent"), new RegExp(`\n${id} +6 B +a +ESTALE`));
  await shown(proxy, `unsent save ${id} ${local.join("saved")}`);
  assert.equal(Deno.readTextFileSync(local.join("saved")), "mine!!");
  const [, replace] = /to replace it: +(.*)/.exec((await drive(proxy, `unsent retry ${id}`)).stderr)!;
  await drive(proxy, replace);
  assert.equal(await shown(proxy, "cat a"), "mine!!");
  assert.match(await shown(proxy, `unsent retry ${await failClose()} b; cat b`), /mine!!$/);
  assert.equal(await shown(proxy, `unsent discard ${await failClose()}; unsent list`), "nothing is unsent\n");
});

test("mode and ttr change the proxy, and cache and stats show it", async () => {
  await using rig = await Rig.start({ ttr: 30_000 });
  const proxy = await rig.proxy({ cacheSize: 64 * KiB });
  Deno.writeTextFileSync(rig.inRoot("a"), "text");
  assert.equal(await shown(proxy, "mode; mode PULL; ttr Never; ttr 2m"), "check\npull\nnever\n2m\n");
  assert.match(
    await shown(proxy, "cat a; cache"),
    /^text\nVERSION.*\n\d+ +4 B +valid +(2|1\.\d)m +0 +a\n1 copy, 4 B of 64 KiB\n$/,
  );
  assert.equal(await shown(proxy, "ttr server"), "30s\n");
  assert.match(await shown(proxy, "stats"), /mode +pull\n[^]*0 hits, 1 miss/);
  assert.equal((await answers(proxy, "cache"))[0].result.entries[0].path, "a");
});

test("help and docs/repl.md cover every command, and the page's example runs", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy();
  const overview = await shown(proxy, "help");
  const page = Deno.readTextFileSync(new URL("../../docs/repl.md", import.meta.url)).replaceAll("\\|", "|");
  assert.match(await shown(proxy, /```larder\n([^]*?)```/.exec(page)![1]), /^3\n[^]*\nhello\n[^]*VERSION/);
  for (const command of COMMANDS.groups.flatMap(({ commands }) => commands)) {
    assert.ok(overview.includes(`\n  ${command.name} `), command.name);
    const help = await shown(proxy, `help ${command.name}`);
    for (const part of [`usage: ${command.name}`, ...Object.keys(command.options ?? {})]) {
      assert.ok(help.includes(part));
    }
    assert.doesNotMatch(overview + help, /.{80}/);
    assert.ok(page.includes(`\`${usageOf(command)}\``), `docs/repl.md lacks ${usageOf(command)}`);
  }
});

test("Tab completes commands, choices, options and paths in any quoting", async () => {
  await using rig = await Rig.start();
  Deno.mkdirSync(rig.inRoot("docs"));
  for (const name of ["my file", "docs/one", "docs/other", "-dash", "e\x1b"]) {
    Deno.writeTextFileSync(rig.inRoot(name), "");
  }
  const output = new Output({ stdout: new Writable(), stderr: new Writable() });
  using workspace = await Workspace.open({ proxy: (await rig.proxy()).url }, output);
  workspace.variables.set("file", "3");
  const cases: [string, string[]][] = [
    ["ls; f = ope", ["n "]],
    ["unsent r", ["etry "]],
    ["help hi", ["story "]],
    ["open a cr", ["eate ", "eate_new "]],
    ["open --version 1 d", ["ocs/"]],
    ["close 3 --f", ["orce "]],
    ["read $f", ["ile "]],
    ["cat /docs/o", ["ne ", "ther "]],
    ["cat m", ["y\\ file "]],
    ['cat "m', ['y file" ']],
    ["cat 'my f", ["ile' "]],
    ["cat ", ['"-dash" ', "docs/", '"e\\x1b" ', "my\\ file "]],
    [`put ${rig.root}/do`, ["cs/"]],
    ["cat a ", []],
  ];
  for (const [line, endings] of cases) {
    const [candidates, replaced] = await complete(line, workspace);
    assert.deepEqual(candidates.map((candidate) => candidate.slice(replaced.length)), endings, line);
  }
});
