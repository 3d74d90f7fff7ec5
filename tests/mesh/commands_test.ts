import assert from "node:assert/strict";
import { join } from "node:path";
import { MESH_LIMITS } from "../../protocol/limits.ts";
import { MESH_METHODS } from "../../protocol/mesh_methods.ts";
import { answers, drive, shown } from "../repl/drive.ts";
import { until } from "../support/expect.ts";
import { launch, PROJECT, run } from "../support/process.ts";
import { scratch } from "../support/scratch.ts";
import { test } from "../support/test.ts";
import { Peers } from "./peers.ts";

const doc = (name: string) => Deno.readTextFileSync(`${PROJECT}docs/${name}.md`);

test("the three peers of docs/mesh.md start, and its commands print what it shows", async () => {
  using home = scratch();
  await using running = new AsyncDisposableStack();
  const page = doc("mesh");
  for (const name of /^mkdir (.*)$/m.exec(page)![1].split(" ")) Deno.mkdirSync(home.join(name));
  for (const [, text, path] of page.matchAll(/^echo "(.*)" > (\S+)$/gm)) {
    Deno.writeTextFileSync(home.join(path), `${text}\n`);
  }
  const urls = new Map<string, string>();
  for (const [, flags, port] of page.matchAll(/^larder (peer .*) --port (\d+) &$/gm)) {
    const args = flags.split(/ +/).map((word) => urls.get(word) ?? word);
    urls.set(`localhost:${port}`, running.use(await launch(args, { cwd: home.path })).url);
  }
  assert.equal(urls.size, 3);
  const member = { url: urls.get(/^larder repl --proxy (\S+)$/m.exec(page)![1])! };
  await until("the mesh is whole", async () => (await answers(member, "find *"))[0].result.hits.length === 2);
  const plain = (text: string) => text.replace(/\d+/g, "0").replace(/ +/g, " ");
  const exchanges = [...page.matchAll(/^larder> (.*)\n((?:(?!larder>|```).*\n)*)/gm)];
  assert(exchanges.length >= 5);
  for (const [, command, output] of exchanges) assert.equal(plain(await shown(member, command)), plain(output));
});

test("the docs give the mesh's limits and methods", () => {
  for (const name of Object.keys(MESH_LIMITS)) assert(doc("mesh").includes(`\`${name}\``), name);
  assert.deepEqual(new Set(doc("protocol").match(/(?<=`)mesh\.\w+(?=`)/g)), new Set(Object.keys(MESH_METHODS)));
});

test("wrong mesh flags are refused before anything is made", async () => {
  using home = scratch();
  const cases = [
    [["peer"], /needs --name/],
    [["peer", "--name", "a\tb"], /printable/],
    [["proxy", "--token", "t", "--peer", "127.0.0.1:1"], /needs --mesh-token/],
  ] as const;
  for (const [args, message] of cases) {
    const { code, stderr } = await run([...args], { cwd: home.path });
    assert.equal(code, 2);
    assert.match(stderr, message);
  }
  assert.deepEqual([...Deno.readDirSync(home.path)], []);
});

test("find compares origins, and obtain asks which is meant unless they agree", async () => {
  await using peers = await Peers.start("star", 4);
  for (const [index, text] of ["same", "else", "same"].entries()) {
    await peers.all[index].client.put("plan", text);
    await peers.all[index].client.call("setattr", { path: "plan", mtime: 1_000 * index });
  }
  const member = peers.all[3];
  const compared = /\np0 .* older, same content\np1 .* older, different content\np2 .* newest\n3 hits/;
  assert.match(await shown(member, "find plan"), compared);
  assert.match(await shown(member, "find plan --ttl 1"), /\np0 .* plan\n1 hit/);
  const { status, stderr } = await drive(member, "obtain plan");
  assert.equal(status, 1);
  assert.match(stderr, /3 different files match[^]*obtain plan p1/);
  assert.match((await drive(member, "obtain missing")).stderr, /no member has it/);

  await peers.all[1].client.call("unlink", { path: "plan" });
  const local = join(member.root, "..", "saved");
  const [{ result }] = await answers(member, `obtain plan --to '${local}'`);
  assert.deepEqual([result.origin, result.size, Deno.readTextFileSync(local)], ["p2", 4, "same"]);
  assert.match((await drive(member, "open plan write --origin p2")).stderr, /can only be read/);
});
