import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { LarderError } from "../../protocol/errors.ts";
import { MiB } from "../../protocol/limits.ts";
import { DirectoryStore } from "../../server/store/directory/directory_store.ts";
import { importTree } from "../../server/tree_transfer/import_tree.ts";
import { fails } from "../support/expect.ts";
import { run } from "../support/process.ts";
import { describeEntries, makeSampleTree } from "../support/sample_tree.ts";
import { scratch } from "../support/scratch.ts";
import { test } from "../support/test.ts";

/** A scratch directory that holds `source` and an empty `root`. */
function site() {
  const directory = scratch();
  for (const name of ["source", "root"]) Deno.mkdirSync(directory.join(name));
  const larder = (...args: string[]) => run([...args, "--root", "root"], { cwd: directory.path });
  return { ...directory, larder };
}

test("a tree comes out as it went in, and a second import sends only what changed", async () => {
  using here = site();
  makeSampleTree(here.join("source"));
  const imported = await here.larder("import", "source", "--path", "in/here");
  assert.deepEqual([imported.code, imported.stdout], [0, "5 files (9 MiB), 3 directories, 2 links\n"]);

  Deno.writeTextFileSync(here.join("source/empty"), "now");
  Deno.utimeSync(here.join("source/empty"), 0, 1_700_000_000);
  Deno.chmodSync(here.join("source/big.bin"), 0o600);
  Deno.removeSync(here.join("source/inside"));
  Deno.symlinkSync("docs", here.join("source/inside"));
  const again = await here.larder("import", "source", "--path", "in/here", "--json");
  assert.deepEqual(JSON.parse(again.stdout), {
    files: 1,
    directories: 3,
    links: 2,
    bytes: 3,
    unchanged: 4,
    problems: 0,
  });

  assert.equal((await here.larder("export", "out/new", "--path", "in/here")).code, 0);
  assert.deepEqual(describeEntries(here.join("out/new")), describeEntries(here.join("source")));
});

test("what can't be imported is named, the rest goes in, and nothing in the store is lost", async () => {
  using here = site();
  for (const name of ["fine", "directory", "link", ".larder"]) Deno.writeTextFileSync(here.join("source", name), "new");
  using _socket = Deno.listen({ transport: "unix", path: here.join("source/so\x1bcket") });
  Deno.mkdirSync(here.join("root/directory"));
  Deno.writeTextFileSync(here.join("root/target"), "old");
  Deno.symlinkSync("target", here.join("root/link"));
  const { code, stdout, stderr } = await here.larder("import", "source");
  assert.deepEqual([code, stdout], [1, "1 file (3 B), 0 directories, 0 links, 3 left out\n"]);
  assert.deepEqual(stderr.trim().split("\n").sort(), [
    "larder: left out directory: the store has a directory there, not a file",
    "larder: left out link: the store has a symlink there, not a file",
    "larder: left out so\\u001bcket: it is not a file, a directory or a symbolic link",
  ]);
  assert.equal(Deno.readTextFileSync(here.join("root/target")), "old");
});

test("a name that is not UTF-8 is reported, not passed over", async () => {
  using here = site();
  // Deno can't spell such a name, and some file systems refuse one themselves.
  const touch = new Deno.Command("sh", { args: ["-c", `: >"$(printf 'bad\\377')"`], cwd: here.join("source") });
  if (!(await touch.output()).success) return assert.notEqual(Deno.build.os, "linux");
  const { code, stderr } = await here.larder("import", "source");
  assert.deepEqual([code, stderr], [1, "larder: left out bad\ufffd: its name is not valid UTF-8\n"]);
});

test("a transfer that could overwrite or chase its own output is refused", async () => {
  using here = site();
  Deno.writeTextFileSync(here.join("source/precious"), "mine");
  const cases = [
    [["export", "source"], 1, /new or empty/],
    [["export", "out", "--path", "missing"], 1, /no directory missing/],
    [["export", "root/inner"], 2, /one inside the other/],
    [["import", "."], 2, /one inside the other/],
    [["import", "missing"], 1, /missing: no such file/],
    [["import", "source/precious"], 1, /not a directory/],
  ] as const;
  for (const [args, status, reason] of cases) {
    const { code, stderr } = await here.larder(...args);
    assert.match(stderr, reason);
    assert.equal(code, status);
  }
  assert.equal(existsSync(here.join("out")), false);
});

test("progress comes within a big file, and an outage ends the import", async () => {
  using here = site();
  makeSampleTree(here.join("source"));
  await using store = await DirectoryStore.open(here.join("root"));
  const seen = new Set<number>();
  await importTree(here.join("source"), store, { progress: ({ bytes }) => seen.add(Math.floor(bytes / MiB)) });
  assert.equal(seen.size, 10);
  store.commit = () => Promise.reject(new LarderError("EHOSTUNREACH"));
  await fails(importTree(here.join("source"), store, { path: "again" }), "EHOSTUNREACH");
  assert.deepEqual([...Deno.readDirSync(store.stagingDir)], []);
});
