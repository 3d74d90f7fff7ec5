import assert from "node:assert/strict";
import { DatabaseSync } from "node:sqlite";
import { startProxy, startServer } from "../../mod.ts";
import { decode } from "../support/data.ts";
import { run } from "../support/process.ts";
import { Rig } from "../support/rig.ts";
import { RpcClient } from "../support/rpc_client.ts";
import { scratch } from "../support/scratch.ts";
import { test } from "../support/test.ts";
import { FIXTURES, type Manifest, tar } from "./fixture.ts";

const RELEASES = ["0.1.0"];
const A_CENTURY = 100 * 365 * 86_400_000;

async function unpack(release: string) {
  const home = scratch();
  await tar("-xpzf", `${FIXTURES}${release}.tar.gz`, "--no-same-owner", "-C", home.path);
  const manifest: Manifest = JSON.parse(Deno.readTextFileSync(home.join("manifest.json")));
  return { ...home, ...manifest, root: home.join("root"), cacheDir: home.join("cache") };
}

for (const release of RELEASES) {
  test(`the root of ${release} opens with its files, versions and history`, async () => {
    using stored = await unpack(release);
    await using server = await startServer({ root: stored.root, historyAge: A_CENTURY });
    await using proxy = await startProxy({ server: server.url, cacheDir: stored.join("empty cache") });
    using client = await RpcClient.connect(proxy.url);
    for (const { path, text, version, permissions } of stored.current) {
      const found = await client.call("stat", { path });
      assert.deepEqual([await client.text(path), found.version, found.permissions], [text, version, permissions]);
    }
    for (const { path, text, version } of stored.old) {
      const { versions } = await client.call("history", { path });
      assert.match(versions.find((each) => each.version === version)!.by, /^fixture/);
      assert.equal(await client.text(path, { version }), text);
    }
    for (const [path, target] of Object.entries(stored.links)) {
      assert.deepEqual(await client.call("readlink", { path }), { target });
    }
    const { version } = await client.put("new", "text");
    assert.ok(stored.current.every((file) => file.version < version));
  });

  test(`the cache of ${release} is warm, and its unsent file can be sent`, async () => {
    using stored = await unpack(release);
    await using server = await startServer({ root: stored.root });
    await using proxy = await startProxy({ server: server.url, cacheDir: stored.cacheDir });
    using client = await RpcClient.connect(proxy.url);
    const { entries: [unsent] } = await client.call("unsent.list", {});
    assert.equal(unsent.path, stored.unsent.path);
    const { fd } = await client.call("open", { unsent: unsent.id });
    assert.equal(decode(await client.readAll(fd)), stored.unsent.text);
    await client.call("close", { fd });
    for (const { path, text } of stored.current) assert.equal(await client.text(path), text);
    const { hits, misses } = await client.call("stats", {});
    assert.deepEqual({ hits, misses }, { hits: stored.current.length, misses: 0 });
    await client.call("unsent.retry", { id: unsent.id });
    assert.equal(Deno.readTextFileSync(`${stored.root}/${unsent.path}`), stored.unsent.text);
  });

  test(`larder check finds no fault in what ${release} stored`, async () => {
    using stored = await unpack(release);
    const { code, stdout, stderr } = await run(["check", "--root", stored.root, "--cache-dir", stored.cacheDir]);
    assert.equal(code, 0, stdout + stderr);
  });
}

test("a root or a cache from a newer release is refused by every command, and left as it is", async () => {
  using stored = await unpack(RELEASES[0]);
  await using rig = await Rig.start();
  const indexes = [`${stored.root}/.larder/index.db`, `${stored.cacheDir}/index.sqlite`];
  for (const index of indexes) {
    using database = new DatabaseSync(index);
    database.exec("PRAGMA user_version = 999");
  }
  const snapshot = () => [
    ...indexes.map((index) => Deno.readFileSync(index)),
    ...[`${stored.root}/.larder/history`, `${stored.cacheDir}/data`].map((path) => [...Deno.readDirSync(path)]),
  ];
  const before = snapshot();
  for (
    const line of [
      ["server", "--root", stored.root, "--port", "0"],
      ["proxy", "--cache-dir", stored.cacheDir, "--port", "0", "--server", rig.server.url],
      ["check", "--repair", "--root", stored.root],
      ["check", "--repair", "--cache-dir", stored.cacheDir],
    ]
  ) {
    const { code, stdout, stderr } = await run(line);
    assert.equal(code, 1, line.join(" "));
    assert.match(stdout + stderr, /has format 999, from a newer Larder/);
  }
  assert.deepEqual(snapshot(), before);
});
