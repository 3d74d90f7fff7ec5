import assert from "node:assert/strict";
import { join } from "node:path";
import { Keyring } from "../../protocol/access.ts";
import { CLIENT_METHODS } from "../../protocol/client_methods.ts";
import { hashBytes } from "../../protocol/content.ts";
import { KiB, MiB } from "../../protocol/limits.ts";
import { Listener } from "../../protocol/rpc/listener.ts";
import type { Stat } from "../../protocol/schemas.ts";
import { randomBytes } from "../support/data.ts";
import { until } from "../support/expect.ts";
import { Process } from "../support/process.ts";
import { Rig } from "../support/rig.ts";
import { scratch } from "../support/scratch.ts";
import { test } from "../support/test.ts";
import { answers, drive, shown } from "./drive.ts";

const namesIn = (path: string) => [...Deno.readDirSync(path)].map(({ name }) => name).sort();

/** All that get and put must keep. */
function snapshot(path: string): unknown {
  const { isSymlink, isDirectory, mode, mtime } = Deno.lstatSync(path);
  if (isSymlink) return Deno.readLinkSync(path);
  const content = isDirectory
    ? namesIn(path).map((name) => [name, snapshot(join(path, name))])
    : hashBytes(Deno.readFileSync(path));
  return { mode: mode! & 0o777, mtime, content };
}

function plantTree(root: string): void {
  Deno.mkdirSync(join(root, "deep/er/empty"), { recursive: true });
  const files = { "empty": 0, "with space": 10, "deep/run.sh": 100, "deep/er/日本\\語\n": 2 * MiB + 1 };
  for (const [name, size] of Object.entries(files)) Deno.writeFileSync(join(root, name), randomBytes(size, name));
  Deno.symlinkSync("deep/run.sh", join(root, "link"));
  Deno.symlinkSync("../../nowhere", join(root, "deep/dangling"));
  for (const [name, mode] of Object.entries({ "deep/run.sh": 0o755, "with space": 0o400, "deep/er": 0o750 })) {
    Deno.chmodSync(join(root, name), mode);
  }
  for (const name of [...Object.keys(files), "deep/er/empty", "deep/er", "deep", ""]) {
    Deno.utimeSync(join(root, name), 1e9, 1e9 + name.length);
  }
}

test("a tree keeps its bytes, links, permissions and times through put and get, also over an older copy", async () => {
  await using rig = await Rig.start();
  using local = scratch();
  const [first, second] = [await rig.proxy(), await rig.proxy()];
  const tree = local.join("tree");
  plantTree(tree);
  const [{ result }] = await answers(first, `put ${tree}`);
  assert.deepEqual(result, { files: 4, directories: 4, links: 2, bytes: 2 * MiB + 111 });
  assert.match(await shown(second, `get tree ${local.join("copy")}`), /^copied 4 files, 4 directories, 2 links: 2 MiB/);
  assert.deepEqual(snapshot(local.join("copy")), snapshot(tree));

  Deno.removeSync(join(tree, "link"));
  Deno.writeTextFileSync(join(tree, "link"), "now a file");
  Deno.removeSync(join(tree, "empty"));
  Deno.symlinkSync("deep", join(tree, "empty"));
  Deno.chmodSync(join(tree, "deep/run.sh"), 0o700);
  for (const name of ["link", ""]) Deno.utimeSync(join(tree, name), 2e9, 2e9);
  await shown(first, `put ${tree}`);
  Deno.renameSync(local.join("copy"), local.join("older"));
  Deno.mkdirSync(local.join("copy"));
  Deno.renameSync(local.join("older"), local.join("copy/tree"));
  await shown(second, `get /tree/ ${local.join("copy")}`);
  assert.deepEqual(snapshot(local.join("copy/tree")), snapshot(tree));
});

test("targets are read as cp reads them, and errors name the local path", async () => {
  await using rig = await Rig.start();
  using local = scratch();
  const proxy = await rig.proxy();
  const file = local.join("a");
  Deno.writeTextFileSync(file, "one");
  await shown(proxy, `mkdir d; put ${file} d; put ${file} d/b; mkdir e; put ${local.path}/. e`);
  assert.deepEqual([namesIn(rig.inRoot("d")), namesIn(rig.inRoot("e"))], [["a", "b"], ["a"]]);
  Deno.symlinkSync("a", local.join("link"));
  await shown(
    proxy,
    `v = stat d/b; open d/b write; write 3 two; close 3; get d/b ${local.join("link")}
    get d/b ${local.join("old")} --version $v`,
  );
  assert.deepEqual([file, local.join("old")].map((path) => Deno.readTextFileSync(path)), ["two", "one"]);
  const cases: [string, RegExp][] = [
    [`put ${local.join("none")}`, /local path .*none: no such file/],
    [`put ${file} none/`, /none\/: no such directory/],
    [`put ${local.path} d/a`, /a file of that name is in the way/],
    [`get d/a ${local.join("none")}/`, /no such directory/],
    [`get d/a ${local.join("none/a")}`, /local path .*none\/a: no such file/],
    [`get d ${file}`, /a file of that name is in the way/],
    [`get none ${file}`, /ENOENT/],
  ];
  for (const [command, message] of cases) assert.match((await drive(proxy, command)).stderr, message);
  assert.deepEqual(namesIn(local.path), ["a", "link", "old"]);
});

test("files overlap, yet fit a small cache", async () => {
  await using rig = await Rig.start();
  using local = scratch();
  Deno.mkdirSync(local.join("tree"));
  for (let at = 0; at < 30; at++) {
    Deno.writeFileSync(local.join(`tree/${at}`), randomBytes(at % 3 ? 10 : 100 * KiB, at));
  }
  const proxy = await rig.proxy({ cacheSize: 256 * KiB, link: { roundTrip: 20 } });
  const watcher = await proxy.client();
  const copying = shown(proxy, `put ${local.join("tree")}; get tree ${local.join("copy")}`);
  await until("several files are open", async () => (await watcher.call("stats", {})).openFiles > 1);
  await copying;
  for (let at = 0; at < 30; at++) {
    assert.deepEqual(Deno.readFileSync(local.join(`copy/${at}`)), Deno.readFileSync(local.join(`tree/${at}`)));
  }
});

test("get writes nothing through a link that an earlier get left", async () => {
  await using rig = await Rig.start();
  using local = scratch();
  const proxy = await rig.proxy();
  const [outside, target] = [local.join("outside"), local.join("target")];
  for (const path of [outside, target]) Deno.mkdirSync(path);
  Deno.writeTextFileSync(join(outside, "file"), "untouched");
  const before = snapshot(outside);
  await shown(proxy, `ln -s ../outside/file file; ln -s ../outside dir; get / ${target}; rm file; rm dir; touch file`);
  await shown(proxy, `get file ${target}`);
  assert.ok(Deno.lstatSync(join(target, "file")).isFile);
  await shown(proxy, "mkdir dir; touch dir/file");
  for (const source of ["/", "dir"]) {
    assert.match((await drive(proxy, `get ${source} ${target}`)).stderr, /symbolic link of that name is in the way/);
  }
  assert.deepEqual(snapshot(outside), before);
});

test("get writes nothing outside its target, whatever names a proxy lists", async () => {
  await using rig = await Rig.start();
  const counters = await (await rig.client()).call("stats", {});
  using local = scratch();
  Deno.mkdirSync(local.join("outside"));
  const entry = (name: string, kind: Stat["kind"]) => ({
    name,
    kind,
    size: 0,
    version: 1,
    mtime: 0,
    permissions: 0o755,
  });
  let entries: ReturnType<typeof entry>[] = [];
  const { stats, stat, list, readlink, open, read } = CLIENT_METHODS;
  const listener = new Listener({
    doors: {
      "/": {
        keyring: new Keyring(),
        accept: (connection) =>
          connection.serve({ stats, stat, list, readlink, open, read }, {
            stats: () => counters,
            stat: () => entry("", "directory"),
            list: ({ path }) => ({ entries: path === "top" ? entries : [entry("planted", "file")] }),
            readlink: () => ({ target: "../outside" }),
            open: () => ({ fd: 3, version: 1, size: 0 }),
            read: () => ({ data: new Uint8Array() }),
          }),
      },
    },
  });
  await using _ = { [Symbol.asyncDispose]: () => listener.close() };
  for (const name of ["..", "../outside/planted", local.join("outside/planted"), ".", "", "a\0b"]) {
    entries = [entry(name, name === ".." ? "directory" : "file")];
    assert.match((await drive(listener, `get top ${local.join("target")}`)).stderr, /not safe/);
  }
  entries = [entry("twice", "symlink"), entry("twice", "directory")];
  assert.match((await drive(listener, `get top ${local.join("target")}`)).stderr, /EISDIR/);
  assert.deepEqual([namesIn(local.path), namesIn(local.join("outside"))], [["outside", "target"], []]);
});

test("an interrupted get leaves the old local file and nothing else, even if the link is silent", async () => {
  await using rig = await Rig.start();
  using local = scratch();
  Deno.writeFileSync(rig.inRoot("big"), randomBytes(32 * MiB));
  Deno.writeTextFileSync(local.join("big"), "old");
  const proxy = await rig.proxy({ link: { rate: 20e6 }, timeout: 60_000 });
  for (const isSilent of [false, true]) {
    await using repl = new Process(["repl", "--proxy", proxy.url, "-c", `get big ${local.path}`]);
    await until("the download has begun", () => namesIn(local.path).length === 2);
    if (isSilent) proxy.relay.silence();
    const { code, stderr } = await repl.stop("SIGINT");
    assert.deepEqual([code, namesIn(local.path), Deno.readTextFileSync(local.join("big"))], [1, ["big"], "old"]);
    assert.match(stderr, /cancelled/);
    proxy.relay.restore();
  }
});
