import assert from "node:assert/strict";
import * as larder from "../../mod.ts";
import { LIMITS } from "../../protocol/limits.ts";
import { decode } from "../support/data.ts";
import { fails } from "../support/expect.ts";
import { Rig } from "../support/rig.ts";
import { test } from "../support/test.ts";

const { connect } = larder;

Deno.test("the library exports what it has promised, and no more", () => {
  assert.deepEqual(Object.keys(larder), ["LarderError", "connect", "startProxy", "startServer"]);
});

test("names and attributes", async () => {
  await using rig = await Rig.start();
  await using client = await connect((await rig.proxy()).url);
  await client.mkdir("dir", { permissions: 0o750 });
  await client.writeFile("dir/a", "text", { permissions: 0o600 });
  await client.symlink("a", "dir/link");
  assert.equal(await client.readlink("dir/link"), "a");
  assert.equal((await client.stat("dir/link")).permissions, 0o600);
  assert.equal((await client.stat("dir/link", { follow: false })).kind, "symlink");
  await fails(client.rename("dir/a", "dir/link", { noReplace: true }), "EEXIST");
  await client.rename("dir/a", "b");
  await client.setattr("b", { mtime: 5000, permissions: 0o640 });
  const entries = await Array.fromAsync(client.list());
  assert.deepEqual(entries.map(({ name, permissions }) => [name, permissions]), [["b", 0o640], ["dir", 0o750]]);
  assert.equal(entries[0].mtime, 5000);
  await fails(client.rmdir("dir"), "ENOTEMPTY");
  await client.unlink("dir/link");
  await client.rmdir("dir");
  const error = await fails(client.open("dir"), "ENOENT");
  assert.deepEqual([error.code, error.message], [-2, "open dir: no such file"]);
});

test("a listing goes through every page", async () => {
  await using rig = await Rig.start();
  const names = Array.from({ length: LIMITS.pageEntries + 20 }, (_, at) => `${10_000 + at}`);
  for (const name of names) Deno.writeTextFileSync(rig.inRoot(name), "");
  await using client = await connect((await rig.proxy()).url);
  assert.deepEqual((await Array.fromAsync(client.list())).map(({ name }) => name), names);
});

test("history, old versions, the cache and settings", async () => {
  await using rig = await Rig.start();
  await using client = await connect((await rig.proxy()).url);
  const [first, second] = [await client.writeFile("a", "one"), await client.writeFile("a", "two")];
  const versions = await Array.fromAsync(client.history("a"));
  assert.deepEqual(versions.map(({ version }) => version), [second.version, first.version]);
  assert.equal(decode(await client.readFile("a", { version: first.version })), "one");
  const { version } = await client.restore("a", first.version);
  assert.equal(decode(await client.readFile("a")), "one");
  assert.ok((await Array.fromAsync(client.listCache())).some((copy) => copy.version === version));
  assert.deepEqual(await client.settings({ mode: "pull", ttr: "never" }), { mode: "pull", ttr: "never" });
});

test("connect says when the address is a server's, the token is wrong or missing, or nothing is there", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy({ tokens: [{ secret: "right", readOnly: true, prefix: "docs" }] });
  assert.match((await fails(connect(rig.server.url), "ENOTSUP")).message, /not a proxy/);
  assert.match((await fails(connect(proxy.url), "EACCES")).message, /a token is needed/);
  assert.match((await fails(connect(proxy.url, { token: "wrong" }), "EACCES")).message, /refused/);
  await fails(connect("nonsense"), "EINVAL");
  await using client = await connect(proxy.url.replace("ws://", ""), { token: "right" });
  await fails(client.mkdir("docs"), "EACCES");
  proxy.relay.refusing = true;
  await fails(connect(proxy.relay.url), "EHOSTUNREACH");
});

test("when the proxy goes, calls and streams fail and disposal does not", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy();
  await using client = await connect(proxy.url);
  await using file = await client.open("file", { mode: "create" });
  await proxy.stop();
  assert.match((await fails(client.stat("file"), "EHOSTUNREACH")).message, /no connection to the proxy/);
  await fails(file.readable.getReader().read(), "EHOSTUNREACH");
  await fails(file.write("x"), "EHOSTUNREACH");
});
