import assert from "node:assert/strict";
import { DatabaseSync } from "node:sqlite";
import { nextTurn } from "../../protocol/clock.ts";
import { DirectoryStore } from "../../server/store/directory/directory_store.ts";
import { fails } from "../support/expect.ts";
import { test } from "../support/test.ts";
import { site } from "./site.ts";
import { ann, attributesAt, namesIn, put, textAt, textsOf, versionAt } from "./store_calls.ts";

test("the state directory can't be seen or touched under any spelling", async () => {
  await using s = await site();
  await put(s.store, "f", "x");
  await s.store.symlink("direct", { ...ann, target: ".larder" });
  await s.store.symlink("here", { ...ann, target: "." });
  for (
    const path of [".larder", ".LARDER", ".larder/index.db", "direct/lock", "here/.Larder", "here/here/.larder/new"]
  ) {
    await fails(s.store.lookup(path, { follow: false }), "EPERM");
    await fails(s.store.open(path), "EPERM");
    await fails(s.store.list(path, { limit: 9 }), "EPERM");
    await fails(put(s.store, path, "x"), "EPERM");
    await fails(s.store.mkdir(path, ann), "EPERM");
    await fails(s.store.unlink(path, ann), "EPERM");
    await fails(s.store.rename("f", path, ann), "EPERM");
    await fails(s.store.rename(path, "g", ann), "EPERM");
    await fails(s.store.setattr(path, { ...ann, follow: true, permissions: 0 }), "EPERM");
  }
  assert.deepEqual(await namesIn(s.store, ""), ["direct", "f", "here"]);
  await fails(s.store.setattr("here", { ...ann, follow: true, permissions: 0o500 }), "EACCES");
});

test("swapping a directory for a link to the outside under a commit never writes there", async () => {
  await using s = await site();
  Deno.mkdirSync(s.outer.join("outside"));
  await s.store.mkdir("d", ann);
  await s.store.symlink("link", { ...ann, target: "../outside" });
  const swapping = async () => {
    for (let round = 0; round < 6; round++) {
      for (const [from, to] of [["d", "t"], ["link", "d"], ["d", "link"], ["t", "d"]]) {
        await s.store.rename(from, to, ann);
      }
    }
  };
  let done = false;
  const writing = async () => {
    for (; !done; await nextTurn()) {
      await put(s.store, "d/f", "x").catch(({ errno }) => assert.match(errno, /EPERM|ENOENT/));
    }
  };
  await Promise.all([swapping().finally(() => done = true), writing(), writing()]);
  assert.deepEqual([...Deno.readDirSync(s.outer.join("outside"))], []);
});

test("an outside swap in the middle of a commit is seen before the rename", async () => {
  let swap = () => {};
  await using s = await site({ onStep: (step) => step === "flush-intent" && swap() });
  Deno.mkdirSync(s.host("d"));
  swap = () => {
    Deno.renameSync(s.host("d"), s.outer.join("outside"));
    Deno.symlinkSync("../outside", s.host("d"));
  };
  await fails(put(s.store, "d/f", "x"), "EPERM");
  assert.deepEqual([...Deno.readDirSync(s.outer.join("outside"))], []);
});

test("FIFOs and names that are not UTF-8 are left out and left alone", async () => {
  await using s = await site();
  const script =
    `mkfifo pipe; touch ok; touch "$(printf 'a\\377')" "$(printf 'a\\376')"; ln -s "$(printf '\\377')" link`;
  await new Deno.Command("sh", { args: ["-c", script], cwd: s.root }).output();
  assert.deepEqual((await namesIn(s.store, "")).filter((name) => name !== "link"), ["ok"]);
  await fails(s.store.open("pipe"), "EPERM");
  await fails(put(s.store, "pipe", "x"), "EPERM");
  await fails(s.store.rename("ok", "pipe", ann), "EPERM");
  assert.ok(Deno.lstatSync(s.host("pipe")).isFifo);
  Deno.writeTextFileSync(s.host("later"), "");
  await s.reported("later");
});

test("versions and times survive a restart, and without its state the root is served as a new store", async () => {
  await using s = await site();
  await put(s.store, "f", "mine");
  Deno.writeTextFileSync(s.host("g"), "theirs");
  const [id, before] = [s.store.id, await s.store.list("", { limit: 9 })];
  await s.restart();
  assert.deepEqual([s.store.id, await s.store.list("", { limit: 9 })], [id, before]);
  await s.stop();
  Deno.removeSync(s.host(".larder"), { recursive: true });
  await s.restart();
  assert.notEqual(s.store.id, id);
  assert.ok((await versionAt(s.store, "f"))! > before.entries[1].version);
  assert.equal(await textAt(s.store, "f"), "mine");
});

test("a root that is missing, in use or from a newer release is refused", async () => {
  await using s = await site();
  await put(s.store, "f", "x");
  await fails(DirectoryStore.open(s.host("missing")), "ENOENT");
  await fails(DirectoryStore.open(s.host("f")), "ENOTDIR");
  await fails(DirectoryStore.open(s.root), "EBUSY");
  await s.stop();
  const index = new DatabaseSync(s.host(".larder/index.db"));
  index.exec("PRAGMA user_version = 99");
  index.close();
  assert.match((await fails(s.restart(), "ENOTSUP")).message, /format 99, from a newer Larder/);
});

test("a file that the server may not read keeps its version and its bytes", async () => {
  await using s = await site();
  const version = await put(s.store, "f", "secret");
  await s.store.setattr("f", { ...ann, follow: true, permissions: 0 });
  assert.equal(await versionAt(s.store, "f"), version);
  await s.store.setattr("f", { ...ann, follow: true, permissions: 0o600 });
  assert.deepEqual([await versionAt(s.store, "f"), await textsOf(s.store, "f")], [version, ["secret"]]);
});

test("a time before 1970, or beyond the host's range, stays what the change said it is", async () => {
  await using s = await site();
  await put(s.store, "f", "x");
  for (const mtime of [-1_500, 1.75, 8e15]) {
    const { facts } = await s.store.setattr("f", { ...ann, follow: true, mtime });
    assert.deepEqual(await attributesAt(s.store, "f"), facts[0].attributes);
  }
});

test("a long listing gives each name once while files are added", async () => {
  await using s = await site();
  const names = Array.from({ length: 2_500 }, (_, n) => `f${String(n).padStart(4, "0")}`);
  for (const name of names) Deno.writeTextFileSync(s.host(name), "");
  const listed: string[] = [];
  for (let more = true; more;) {
    const page = await s.store.list("", { after: listed.at(-1), limit: 300 });
    listed.push(...page.entries.map(({ name }) => name));
    await s.store.create(`a${listed.length}`, ann);
    more = page.more;
  }
  assert.deepEqual(listed, names);
  assert.match((await namesIn(s.store, ""))[0], /^a/);
});

test("a restart waits out leases only if some were outstanding", async () => {
  await using s = await site();
  const waits = () =>
    Promise.race([s.store.coordinator.announce([]).then(() => false, () => true), nextTurn().then(() => true)]);
  await s.store.coordinator.cover(60_000);
  assert.equal(await waits(), false);
  await s.store.coordinator.uncover();
  await s.restart();
  assert.equal(await waits(), false);

  await s.store.coordinator.cover(400);
  await s.restart();
  // This run has none of its own, but the last one's are not over.
  await s.store.coordinator.uncover();
  const start = performance.now();
  await s.restart();
  await s.store.coordinator.announce([]);
  assert.ok(performance.now() - start >= 400);
  await s.restart();
  assert.equal(await waits(), false);
});

test("a listing shows a new name although the directory's time was put back, as tar and rsync do", async () => {
  await using s = await site();
  await s.store.mkdir("d", ann);
  const names: string[] = [];
  for (let round = 0; round < 6; round++) {
    names.push(`f${round}`);
    if (round % 2) await put(s.store, `d/f${round}`, "x");
    else Deno.writeTextFileSync(s.host(`d/f${round}`), "x");
    await s.store.setattr("d", { ...ann, follow: true, mtime: 1_000 });
    assert.deepEqual(await namesIn(s.store, "d"), names);
  }
});
