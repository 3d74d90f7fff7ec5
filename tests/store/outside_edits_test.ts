import assert from "node:assert/strict";
import { hashBytes, hashSource } from "../../protocol/content.ts";
import { MiB } from "../../protocol/limits.ts";
import type { DirectoryCoordinator } from "../../server/store/directory/directory_coordinator.ts";
import type { DirectoryOptions } from "../../server/store/directory/directory_store.ts";
import type { Content } from "../../server/store/store.ts";
import { encode, randomBytes } from "../support/data.ts";
import { fails, until } from "../support/expect.ts";
import { test } from "../support/test.ts";
import { ctimeHasPassed, rewriteUnseen, site } from "./site.ts";
import { ann, attributesAt, namesIn, put, textAt, textOf, versionAt } from "./store_calls.ts";

const LARGE = 3 * MiB;

test("a rewrite that keeps size and mtime is a new version, however soon it follows", async () => {
  await using s = await site();
  const versions = new Set<number | undefined>();
  for (let round = 10; round < 60; round++) {
    versions.add(round % 2 ? await put(s.store, "f", "--") : await versionAt(s.store, "g"));
    if (round === 10) Deno.writeTextFileSync(s.host("g"), "--");
    const path = round % 2 ? "f" : "g";
    rewriteUnseen(s.host(path), encode(String(round)));
    const { version, hash } = (await attributesAt(s.store, path))!;
    assert.ok(!versions.has(version));
    assert.equal(hash, hashBytes(String(round)));
    versions.add(version);
  }
});

test("a large file rewritten within the second of its commit is found, with events or without", async () => {
  for (const options of [{}, { watchLimit: 0 }]) {
    await using s = await site(options);
    const version = await put(s.store, "f", randomBytes(LARGE));
    rewriteUnseen(s.host("f"), encode("changed"));
    await s.reported("f");
    assert.notEqual(await versionAt(s.store, "f"), version);
  }
});

test("a touch, a chmod or the same bytes again keep the version", async () => {
  await using s = await site();
  for (const bytes of [encode("small"), randomBytes(LARGE)]) {
    const version = await put(s.store, "f", bytes);
    using content = (await s.store.open("f")).content!;
    Deno.writeFileSync(s.host("f"), bytes);
    Deno.utimeSync(s.host("f"), 1_000, 1_000);
    Deno.chmodSync(s.host("f"), 0o640);
    assert.equal(await hashSource(content), hashBytes(bytes));
    const now = await attributesAt(s.store, "f");
    assert.deepEqual([now?.version, now?.mtime, now?.permissions], [version, 1_000_000, 0o640]);
    await s.reported("f");
  }
});

test("a large file is hashed only on request, once, and Larder's own changes never cost it its version", async () => {
  await using s = await site();
  const bytes = randomBytes(LARGE);
  Deno.writeFileSync(s.host("f"), bytes);
  using content = (await s.store.open("f")).content!;
  const { version } = content.attributes;
  await ctimeHasPassed(s.host("f"));
  await s.store.setattr("f", { ...ann, follow: true, permissions: 0o600 });
  await s.store.rename("f", "g", ann);
  assert.equal(await hashSource(content), hashBytes(bytes));
  const [entry] = (await s.store.list("", { limit: 9 })).entries;
  assert.deepEqual([entry.version, entry.hash], [version, undefined]);
  assert.deepEqual(await Promise.all([content.hash(), content.hash()]), [hashBytes(bytes), hashBytes(bytes)]);
  await s.restart();
  assert.equal((await attributesAt(s.store, "g"))?.hash, hashBytes(bytes));
});

test("a touch through Larder keeps the version of a file that was never read", async () => {
  await using s = await site();
  await s.stop();
  Deno.writeFileSync(s.host("large"), randomBytes(LARGE));
  Deno.writeTextFileSync(s.host("f"), "small");
  await ctimeHasPassed(s.host("f"));
  await s.restart();
  const versions = () => Promise.all(["f", "large"].map((path) => versionAt(s.store, path)));
  const before = await versions();
  // From a client whose clock is a little ahead, this is the time until which a large file counts as checked.
  await s.store.setattr("large", { ...ann, follow: true, mtime: Math.ceil(Date.now() / 1_000) * 1_000 + 20 });
  await s.store.setattr("f", { ...ann, follow: true, mtime: Date.now() });
  await ctimeHasPassed(s.host("f"));
  await s.restart({ watchLimit: 0 });
  // Only a scan can report this, and it looks at the names that it knows first.
  await versionAt(s.store, "later");
  Deno.writeTextFileSync(s.host("later"), "");
  await s.reported("later");
  assert.deepEqual(await versions(), before);
});

test("an open version gives ESTALE after a rewrite in place, and never the new bytes", async () => {
  await using s = await site();
  await put(s.store, "small", "before");
  await put(s.store, "hashed", randomBytes(LARGE));
  Deno.writeFileSync(s.host("unhashed"), randomBytes(LARGE));
  for (const path of ["small", "hashed", "unhashed"]) {
    using content = (await s.store.open(path)).content!;
    if (path !== "small") await ctimeHasPassed(s.host(path));
    rewriteUnseen(s.host(path), encode("after!"));
    await fails(content.read(0, 6), "ESTALE");
    await fails(s.store.openVersion(content.attributes.version), "ESTALE");
  }
});

test("a reader whose bytes were spoiled does not keep others from a file that is whole", async () => {
  const ways = {
    "rewritten and put back": async (hostPath: string, content: Content) => {
      rewriteUnseen(hostPath, encode("after!"));
      const read = content.read(0, 6);
      rewriteUnseen(hostPath, encode("before"));
      Deno.utimeSync(hostPath, 1, 1);
      await fails(read, "ESTALE");
    },
    "moved away, copied back and appended to": (hostPath: string) => {
      Deno.renameSync(hostPath, `${hostPath}.old`);
      Deno.copyFileSync(`${hostPath}.old`, hostPath);
      Deno.writeTextFileSync(`${hostPath}.old`, " and after", { append: true });
    },
  };
  await using s = await site();
  for (const [path, spoil] of Object.entries(ways)) {
    const version = await put(s.store, path, "before");
    const first = (await s.store.open(path)).content!;
    await spoil(s.host(path), first);
    using second = (await s.store.open(path)).content!;
    assert.deepEqual([await textOf(second), second.attributes.version], ["before", version]);
    await fails(first.read(0, 6), "ESTALE");
    first[Symbol.dispose]();
    // The first reader's going must not make the store lose track of the second.
    Deno.removeSync(s.host(path));
    using third = await s.store.openVersion(version);
    assert.equal(await textOf(third), "before");
  }
});

test("an open version outlives an outside replacement by rename", async () => {
  await using s = await site();
  const bytes = randomBytes(LARGE);
  Deno.writeFileSync(s.host("f"), bytes);
  using content = (await s.store.open("f")).content!;
  await ctimeHasPassed(s.host("f"));
  Deno.writeTextFileSync(s.host("temp"), "new");
  Deno.renameSync(s.host("temp"), s.host("f"));
  assert.equal(await textAt(s.store, "f"), "new");
  using again = await s.store.openVersion(content.attributes.version);
  assert.equal(await again.hash(), hashBytes(bytes));
});

for (
  const [how, options] of Object.entries({
    events: {},
    "polling alone": { watchLimit: 0 },
    "too few watches": { watchLimit: 2 },
  })
) {
  test(`every kind of outside change is reported, with ${how}`, async () => {
    await using s = await site(options);
    Deno.mkdirSync(s.host("a/b"), { recursive: true });
    await namesIn(s.store, "a/b");
    const edits: [string, () => void][] = [
      ["a/b/f", () => Deno.writeTextFileSync(s.host("a/b/f"), "one")],
      ["a/b/f", () => Deno.writeTextFileSync(s.host("a/b/f"), "two")],
      ["a/b/f", () => Deno.chmodSync(s.host("a/b/f"), 0o600)],
      ["a/b/g", () => Deno.renameSync(s.host("a/b/f"), s.host("a/b/g"))],
      ["a/b/g", () => Deno.removeSync(s.host("a/b/g"))],
      ["a/b/l", () => Deno.symlinkSync("x", s.host("a/b/l"))],
      ["a/b/l", () => {
        Deno.removeSync(s.host("a/b"), { recursive: true });
        Deno.mkdirSync(s.host("a/b"));
      }],
      ["a/b/h", () => Deno.writeTextFileSync(s.host("a/b/h"), "in the new directory")],
      ["a/b/h", () => Deno.writeTextFileSync(s.host("a/b/h"), "again")],
      ["a/b/h", () => Deno.writeTextFileSync(s.host("a/b/h"), "and again")],
    ];
    for (const [path, edit] of edits) {
      edit();
      await s.reported(path);
    }
    Deno.renameSync(s.host("a"), s.host("z"));
    assert.equal((await s.reported("a")).tree, true);
  });
}

test("a change that a lookup notices first is reported, and so is a name that was said to be missing", async () => {
  await using s = await site({ watchLimit: 0 });
  await put(s.store, "f", "one");
  assert.equal(await attributesAt(s.store, "g"), undefined);
  for (const path of ["f", "g"]) {
    Deno.writeTextFileSync(s.host(path), "outside");
    assert.equal(await textAt(s.store, path), "outside");
    await s.reported(path);
  }
  assert.equal((await s.store.history("f", { limit: 1 })).versions[0].by, "outside Larder");
});

test("a burst of edits that overflows the usual event queue is reported in full", async () => {
  await using s = await site();
  await namesIn(s.store, "");
  for (let n = 0; n < 6_000; n++) Deno.writeTextFileSync(s.host(`f${n}`), "x");
  await until("all are reported", () => new Set(s.changes.map(({ path }) => path)).size === 6_001);
});

test("a long run of outside changes is passed on in full while a holder is silent", async () => {
  await using s = await site();
  const heard = new Set<string>();
  s.store.coordinator.listen((changes) => {
    for (const { path } of changes) heard.add(path);
    return new Promise(() => {});
  });
  const coordinator = s.store.coordinator as DirectoryCoordinator;
  for (let n = 0; n < 2_500; n++) coordinator.report({ path: `f${n}`, tree: false });
  await until("the first are passed on", () => heard.size);
  assert.equal(heard.size, 2_500);
});

test("Larder's own changes are not reported", async () => {
  await using s = await site({ rescanMs: 20 });
  await namesIn(s.store, "");
  await s.store.mkdir("d", ann);
  await namesIn(s.store, "d");
  for (const content of ["one", "two", randomBytes(LARGE)]) await put(s.store, "d/f", content);
  await s.store.create("d/g", ann);
  await s.store.symlink("d/l", { ...ann, target: "f" });
  await s.store.setattr("d/l", { ...ann, follow: true, permissions: 0o600, mtime: 5 });
  await s.store.rename("d/f", "d/g", ann);
  await s.store.rename("d", "e", ann);
  await s.store.unlink("e/l", ann);
  await s.store.mkdir("e/sub", ann);
  await s.store.rmdir("e/sub", ann);
  await ctimeHasPassed(s.host("e/g"));
  Deno.writeTextFileSync(s.host("last"), "");
  await until("the outside edit is reported", () => s.changes.some(({ path }) => path === "last"));
  assert.deepEqual([...new Set(s.changes.map(({ path }) => path))].sort(), ["", "last"]);
});

test("what lies below a renamed directory is still watched", async () => {
  await using s = await site();
  Deno.mkdirSync(s.host("d"));
  await put(s.store, "d/f", "one");
  await s.store.rename("d", "e", ann);
  using content = (await s.store.open("e/f")).content!;
  assert.equal(await textOf(content), "one");
  Deno.writeTextFileSync(s.host("e/f"), "three");
  await s.reported("e/f");
});

async function openAfterWriters(options: DirectoryOptions) {
  await using s = await site(options);
  let marks = 0;
  const eventsAreTaken = async () => {
    await versionAt(s.store, `mark-${++marks}`);
    Deno.writeTextFileSync(s.host(`mark-${marks}`), "");
    await s.reported(`mark-${marks}`);
  };
  const ways = {
    "rewritten just after an open": async (path: string, bytes: Uint8Array) => {
      Deno.writeFileSync(s.host(path), new Uint8Array(LARGE));
      (await s.store.open(path)).content![Symbol.dispose]();
      Deno.writeFileSync(s.host(path), bytes);
    },
    "closed a while after its last write": async (path: string, bytes: Uint8Array) => {
      using file = Deno.createSync(s.host(path));
      assert.equal(file.writeSync(bytes), LARGE);
      for (let round = 0; round < 3; round++) await eventsAreTaken();
    },
  };
  for (const [path, write] of Object.entries(ways)) {
    const bytes = randomBytes(LARGE, path);
    await write(path, bytes);
    using content = (await s.store.open(path)).content!;
    await ctimeHasPassed(s.host(path));
    await eventsAreTaken();
    assert.equal(await hashSource(content), hashBytes(bytes), path);
  }
}

test("a large file that is opened after its writer has finished stays readable, with events or without", async () => {
  for (const options of [{}, { watchLimit: 0 }]) await openAfterWriters(options);
});
