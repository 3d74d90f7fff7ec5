import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { DatabaseSync } from "node:sqlite";
import { nextTurn } from "../../protocol/clock.ts";
import { checkDirectoryStore } from "../../server/store/directory/check.ts";
import { encode } from "../support/data.ts";
import { fails, until } from "../support/expect.ts";
import { test } from "../support/test.ts";
import { ctimeHasPassed, rewriteUnseen, site } from "./site.ts";
import { ann, put, textAt, textOf, textsOf, versionAt } from "./store_calls.ts";

const kept = (root: string) => [...Deno.readDirSync(`${root}/.larder/history`)].length;

test("history stays within its size, oldest out first, and an open version outlives it", async () => {
  await using s = await site({ historySize: 10 });
  await put(s.store, "f", "one..");
  using first = (await s.store.open("f")).content!;
  for (const text of ["two..", "three", "far too long to keep", "last"]) await put(s.store, "f", text);
  assert.deepEqual(await textsOf(s.store, "f"), ["last", "three", "two.."]);
  assert.equal(kept(s.root), 2);
  assert.equal(await textOf(first), "one..");
  await s.restart({ historySize: 5 });
  await until("the lower limit holds", () => kept(s.root) === 1);
});

test("history past its age is neither shown nor kept", async () => {
  await using s = await site({ historyAge: 30 });
  const old = await put(s.store, "f", "old");
  await put(s.store, "f", "new");
  await until("it is too old", async () => (await s.store.history("f", { limit: 9 })).versions.length === 1);
  await fails(s.store.openVersion(old), "ESTALE");
  await s.restart();
  await until("it is deleted", () => kept(s.root) === 0);
});

test("hashing many old versions leaves turns for other work", async () => {
  await using s = await site();
  const names = Array.from({ length: 20 }, (_, n) => `f${n}`);
  await s.stop();
  for (const name of names) Deno.writeTextFileSync(s.host(name), name);
  await ctimeHasPassed(s.host(names.at(-1)!));
  await s.restart();
  await Promise.all(names.map((name) => s.store.unlink(name, ann)));
  await s.restart();
  using index = new DatabaseSync(s.host(".larder/index.db"), { readOnly: true });
  const unhashed = index.prepare("SELECT version FROM history WHERE hash IS NULL");
  const counts = new Set<number>();
  for (; !counts.has(0); await nextTurn()) counts.add(unhashed.all().length);
  assert.ok([...counts].some((count) => count > 0 && count < names.length));
});

test("a version that was altered through another link is refused, not served", async () => {
  await using s = await site();
  const old = await put(s.store, "f", "old");
  Deno.linkSync(s.host("f"), s.outer.join("other name"));
  await put(s.store, "f", "new");
  rewriteUnseen(s.outer.join("other name"), encode("bad"));
  await fails(s.store.openVersion(old), "ESTALE");
  await fails(s.store.restore("f", { ...ann, version: old }), "ESTALE");
  assert.equal(await textAt(s.store, "f"), "new");
});

test("a root restored from a backup keeps its versions and history, and reuses no version", async () => {
  await using s = await site();
  await put(s.store, "f", "one");
  const two = await put(s.store, "f", "two");
  await s.stop();
  cpSync(s.root, s.outer.join("backup"), { recursive: true });
  await s.restart();
  const lost = await put(s.store, "f", "lost");
  await s.stop();
  Deno.removeSync(s.root, { recursive: true });
  Deno.renameSync(s.outer.join("backup"), s.root);
  await s.restart();
  assert.equal(await versionAt(s.store, "f"), two);
  assert.ok(await put(s.store, "f", "three") > lost);
  assert.deepEqual(await textsOf(s.store, "f"), ["three", "two", "one"]);
});

test("check finds altered and missing versions, and repairs the index alone", async () => {
  await using s = await site();
  const [one, two] = [await put(s.store, "f", "one"), await put(s.store, "f", "two")];
  const three = await put(s.store, "f", "333");
  await fails(checkDirectoryStore(s.root, { repair: false }), "EBUSY");
  await s.stop();
  assert.deepEqual(await checkDirectoryStore(s.root, { repair: false }), { checked: 3, problems: [] });
  Deno.removeSync(s.host(`.larder/history/${one}`));
  rewriteUnseen(s.host(`.larder/history/${two}`), encode("rot"));
  rewriteUnseen(s.host("f"), encode("rot"));
  // Decay of the disk leaves ctime alone, which no system call can imitate.
  const index = new DatabaseSync(s.host(".larder/index.db"));
  index.prepare("UPDATE names SET ctime = ? WHERE name = 'f'").run(Deno.statSync(s.host("f")).ctime!.getTime());
  index.close();
  for (const repair of [false, true]) {
    const { problems } = await checkDirectoryStore(s.root, { repair });
    assert.deepEqual(problems.map(({ path, repaired }) => [path, repaired]), Array(3).fill(["f", repair]));
  }
  assert.deepEqual((await checkDirectoryStore(s.root, { repair: false })).problems, []);
  await s.restart();
  assert.ok((await versionAt(s.store, "f"))! > three);
  assert.deepEqual(await textsOf(s.store, "f"), ["rot"]);
});

test("a damaged index is named at the start, and check sets it aside", async () => {
  await using s = await site();
  await put(s.store, "f", "kept");
  await s.stop();
  Deno.writeTextFileSync(s.host(".larder/index.db"), "no database ".repeat(500));
  assert.match((await fails(s.restart(), "EIO")).message, /larder check --repair/);
  assert.equal((await checkDirectoryStore(s.root, { repair: true })).problems[0].repaired, true);
  await s.restart();
  assert.equal(await textAt(s.store, "f"), "kept");
});
