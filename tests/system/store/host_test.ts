import assert from "node:assert/strict";
import { KiB, MiB } from "../../../protocol/limits.ts";
import { DirectoryStore } from "../../../server/store/directory/directory_store.ts";
import { site } from "../../store/site.ts";
import { ann, namesIn, put, stage, textAt, textsOf } from "../../store/store_calls.ts";
import { fails, until } from "../../support/expect.ts";
import { scratch } from "../../support/scratch.ts";
import { test } from "../../support/test.ts";

function run(command: string, args: string[]) {
  const { success, stderr } = new Deno.Command(command, { args }).outputSync();
  assert.ok(success, new TextDecoder().decode(stderr));
}

function mountSmallDisk(path: string) {
  run("mount", ["-t", "tmpfs", "-o", "size=8m,nr_inodes=100", "tmpfs", path]);
  return { [Symbol.dispose]: () => run("umount", ["--lazy", path]) };
}

function fill(path: string) {
  using file = Deno.openSync(path, { append: true, create: true });
  assert.throws(() => {
    for (;;) file.writeSync(new Uint8Array(4 * KiB));
  }, { code: "ENOSPC" });
}

test("on a full disk a commit gives ENOSPC and loses nothing, while reading and deleting go on", async () => {
  using root = scratch();
  using _disk = mountSmallDisk(root.path);
  await using store = await DirectoryStore.open(root.path);
  await put(store, "f", "old");
  await put(store, "doomed", "x");
  Deno.writeTextFileSync(root.join("unseen"), "unseen");
  const [first, second] = [stage(store, "first"), stage(store, "second")];
  fill(root.join("filler"));
  // The reserve sees this one through, and the next is refused.
  await store.commit("f", first);
  fill(root.join("filler"));
  await fails(store.commit("f", second), "ENOSPC");
  assert.equal(await textAt(store, "unseen"), "unseen");
  await store.unlink("doomed", ann);
  Deno.removeSync(root.join("filler"));
  await store.commit("f", second);
  assert.deepEqual(await textsOf(store, "f"), ["second", "first", "old"]);
});

test("deleting goes on when the disk has no room for the history's link", async () => {
  using root = scratch();
  using _disk = mountSmallDisk(root.path);
  await using store = await DirectoryStore.open(root.path);
  for (const name of ["f", "g"]) await put(store, name, name);
  // On tmpfs each link counts as an inode.
  assert.throws(() => {
    for (let n = 0;; n++) Deno.writeTextFileSync(root.join(`filler${n}`), "");
  }, { code: "ENOSPC" });
  for (const name of ["f", "g"]) {
    await store.unlink(name, ann);
    assert.deepEqual(await textsOf(store, name), [name]);
  }
});

test("a server starts on a full disk, so that a lower history size can free some of it", async () => {
  using root = scratch();
  using _disk = mountSmallDisk(root.path);
  {
    await using store = await DirectoryStore.open(root.path);
    await put(store, "large", new Uint8Array(3 * MiB));
    fill(root.join("filler"));
    await store.unlink("large", ann);
    fill(root.join("filler"));
  }
  await using store = await DirectoryStore.open(root.path, { historySize: 0 });
  await until("the history is gone", () => [...Deno.readDirSync(root.join(".larder/history"))].length === 0);
  await put(store, "f", new Uint8Array(MiB));
});

test("a file system mounted inside the root is served, keeps history by copying, and refuses writes clearly", async () => {
  await using s = await site();
  Deno.mkdirSync(s.host("inner"));
  using _disk = mountSmallDisk(s.host("inner"));
  for (const name of ["f", "g"]) Deno.writeTextFileSync(s.host(`inner/${name}`), name);
  await fails(put(s.store, "inner/f", "new"), "EXDEV");
  await put(s.store, "outer", "outer");
  await fails(s.store.rename("outer", "inner/f", ann), "EXDEV");
  await s.store.rename("inner/g", "inner/f", ann);
  await s.store.unlink("inner/f", ann);
  assert.deepEqual([await namesIn(s.store, "inner"), (await textsOf(s.store, "inner/f")).sort()], [[], ["f", "g"]]);
});
