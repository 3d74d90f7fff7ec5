import assert from "node:assert/strict";
import { nextTurn } from "../../protocol/clock.ts";
import { EMPTY_HASH, hashBytes, hashSource } from "../../protocol/content.ts";
import { LarderError } from "../../protocol/errors.ts";
import { MiB } from "../../protocol/limits.ts";
import type { Changed, Store } from "../../server/store/store.ts";
import { randomBytes } from "../support/data.ts";
import { fails } from "../support/expect.ts";
import { test } from "../support/test.ts";
import {
  ann,
  attributesAt,
  namesIn,
  put,
  stage,
  textAt,
  textOf,
  textsOf,
  versionAt,
  versionsOf,
} from "./store_calls.ts";

/** Makes an empty store. Disposal closes it and removes what it kept. */
export type StoreFactory = () => Promise<{ store: Store } & AsyncDisposable>;

const pathsOf = ({ facts }: Changed) => facts.map(({ path }) => path);
const link = (store: Store, path: string, target: string) => store.symlink(path, { ...ann, target });

const CASES: Record<string, (store: Store) => Promise<void>> = {
  async "a lookup says why a path is missing"(store) {
    await put(store, "file", "x");
    const root = await attributesAt(store, "");
    assert.deepEqual([root?.kind, root?.size, root?.version], ["directory", 0, 0]);
    for (const [path, missing] of [["no", "name"], ["no/a/b", "parent"], ["file/a", "not-directory"]]) {
      const lookup = await store.lookup(path, { follow: true });
      assert.deepEqual([lookup.path, lookup.missing, lookup.attributes], [path, missing, undefined]);
    }
  },

  async "a commit publishes its bytes, and its facts are what a lookup then says"(store) {
    await store.mkdir("d", ann);
    const bytes = randomBytes(3 * MiB + 5);
    const committed = await store.commit("d/f", stage(store, bytes, { mtime: 1_234_567_890_123 }));
    const expected = { kind: "file", size: bytes.length, mtime: 1_234_567_890_123, permissions: 0o644 };
    assert.deepEqual(pathsOf(committed), ["d/f", "d"]);
    for (const { path, attributes } of committed.facts) assert.deepEqual(await attributesAt(store, path), attributes);
    using content = (await store.open("d/f")).content!;
    assert.deepEqual(content.attributes, { ...expected, version: committed.version, hash: hashBytes(bytes) });
    assert.equal(await hashSource(content), await content.hash());
    assert.deepEqual([...await content.read(bytes.length - 2, 10)], [...bytes.subarray(-2)]);
    assert.equal((await content.read(bytes.length + 1, 10)).length, 0);
  },

  async "versions rise through replacement, deletion and re-creation"(store) {
    const versions = [await put(store, "f", "a"), await put(store, "f", "a"), await put(store, "g", "a")];
    await store.unlink("f", ann);
    versions.push((await store.create("f", ann)).facts[0].attributes!.version);
    assert.deepEqual(versions, [...new Set(versions)].sort((a, b) => a - b));
    assert.equal((await attributesAt(store, "f"))?.hash, EMPTY_HASH);
  },

  async "permissions are the commit's, or the replaced file's, or those for a new file"(store) {
    const steps = [[{ createPermissions: 0o777 }, 0o777], [{ createPermissions: 0o600 }, 0o777], [{
      permissions: 0o466,
    }, 0o466]] as const;
    for (const [options, expected] of steps) {
      await store.commit("f", stage(store, "x", options));
      assert.equal((await attributesAt(store, "f"))?.permissions, expected);
    }
    await store.mkdir("d", { ...ann, permissions: 0o777 });
    await store.create("g", { ...ann, permissions: 0o666 });
    assert.deepEqual((await store.list("", { limit: 9 })).entries.map((e) => e.permissions), [0o777, 0o466, 0o666]);
  },

  async "a commit names what it overwrote unseen, and ifVersion refuses to"(store) {
    const first = await put(store, "f", "a");
    const second = await store.commit("f", stage(store, "b", { base: first }));
    assert.equal(second.overwrote, undefined);
    const third = await store.commit("f", stage(store, "c", { base: first }));
    assert.equal(third.overwrote, second.version);
    const refused = stage(store, "d", { ifVersion: first });
    await fails(store.commit("f", refused), "ESTALE");
    await fails(store.commit("f", stage(store, "d", { ifVersion: 0 })), "ESTALE");
    await fails(store.commit("g", stage(store, "d", { ifVersion: first })), "ESTALE");
    assert.equal(await store.committed(refused.upload), undefined);
    await store.commit("f", { ...refused, ifVersion: third.version });
    assert.deepEqual(await textsOf(store, "f"), ["d", "c", "b", "a"]);
  },

  async "an upload id takes effect once, also when its commits race"(store) {
    const old = await put(store, "f", "old");
    const commit = () => store.commit("f", stage(store, "new", { upload: "the-upload" }));
    const [one, two] = await Promise.all([commit(), commit()]);
    assert.equal(one.version, two.version);
    const later = await put(store, "f", "later");
    for (const answer of [await commit(), await store.committed("the-upload")]) {
      assert.deepEqual([answer?.version, answer?.overwrote], [one.version, old]);
      assert.equal(answer?.facts[0].attributes?.version, later);
    }
    assert.deepEqual(await textsOf(store, "f"), ["later", "new", "old"]);
  },

  async "of racing creations, and of racing conditional commits, exactly one succeeds"(store) {
    const outcomes = async (race: () => Promise<unknown>) =>
      (await Promise.allSettled(Array.from({ length: 6 }, race)))
        .map((outcome) => outcome.status === "fulfilled" ? "won" : outcome.reason.errno).sort();
    assert.deepEqual(await outcomes(() => store.create("f", ann)), [...Array(5).fill("EEXIST"), "won"]);
    const ifVersion = await versionAt(store, "f");
    const commit = () => store.commit("f", stage(store, "x", { ifVersion }));
    assert.deepEqual(await outcomes(commit), [...Array(5).fill("ESTALE"), "won"]);
  },

  async "readers beside racing commits see only versions that were committed, each with its own bytes"(store) {
    const texts = new Map([[await put(store, "f", "text 0"), "text 0"]]);
    const seen: [number, string][] = [];
    const writing = Promise.all(
      [1, 2, 3, 4, 5, 6, 7, 8].map(async (n) => texts.set(await put(store, "f", `text ${n}`), `text ${n}`)),
    );
    while (texts.size < 9) {
      using content = (await store.open("f")).content!;
      seen.push([content.attributes.version, await textOf(content)]);
      await Promise.race([writing, nextTurn()]);
    }
    for (const [version, text] of seen) assert.equal(texts.get(version), text);
    assert.deepEqual(await versionsOf(store, "f"), [...texts.keys()].sort((a, b) => b - a));
  },

  async "changes fail as in POSIX"(store) {
    await Promise.all([put(store, "f", "x"), store.mkdir("d", ann), store.mkdir("e", ann)]);
    await put(store, "d/g", "x");
    await fails(put(store, "d", "x"), "EISDIR");
    await fails(put(store, "no/f", "x"), "ENOENT");
    await fails(put(store, "f/f", "x"), "ENOTDIR");
    await fails(store.create("d", ann), "EEXIST");
    await fails(store.mkdir("f", ann), "EEXIST");
    await fails(link(store, "f", "x"), "EEXIST");
    await fails(store.unlink("d", ann), "EISDIR");
    await fails(store.unlink("no", ann), "ENOENT");
    await fails(store.rmdir("d", ann), "ENOTEMPTY");
    await fails(store.rmdir("f", ann), "ENOTDIR");
    await fails(store.rmdir("", ann), "EBUSY");
    await fails(store.setattr("no", { ...ann, follow: true, mtime: 1 }), "ENOENT");
    await fails(store.rename("no", "x", ann), "ENOENT");
    await fails(store.rename("f", "e", ann), "EISDIR");
    await fails(store.rename("e", "f", ann), "ENOTDIR");
    await fails(store.rename("e", "d", ann), "ENOTEMPTY");
    await fails(store.rename("d", "d/x", ann), "EINVAL");
    await fails(store.rename("f", "d/g", { ...ann, noReplace: true }), "EEXIST");
    await store.rename("f", "f", ann);
    assert.deepEqual([await namesIn(store, ""), await textsOf(store, "f")], [["d", "e", "f"], ["x"]]);
  },

  async "a rename keeps versions and histories, of a file and of all below a directory"(store) {
    for (const path of ["ä😀", "ä😀/sub", "ä😀0", "to"]) await store.mkdir(path, ann);
    await put(store, "ä😀/sub/f", "old");
    const [version, beside] = [await put(store, "ä😀/sub/f", "new"), await put(store, "ä😀0/f", "beside")];
    await store.rename("ä😀", "to", ann);
    const renamed = await store.rename("to/sub/f", "g", ann);
    assert.deepEqual(pathsOf(renamed), ["to/sub/f", "g", "to/sub", ""]);
    assert.deepEqual(renamed.facts.slice(0, 2).map(({ attributes }) => attributes?.version), [undefined, version]);
    assert.deepEqual([await textsOf(store, "g"), await textsOf(store, "to/sub/f")], [["new", "old"], []]);
    assert.equal(await versionAt(store, "ä😀0/f"), beside);
    using content = await store.openVersion(version);
    assert.equal(content.path, "g");
  },

  async "a commit that races the rename of its directory lands whole or fails"(store) {
    await store.mkdir("d0", ann);
    for (let round = 0; round < 5; round++) {
      const committing = put(store, `d${round}/f${round}`, "x").catch((error) =>
        void assert.equal(error.errno, "ENOENT")
      );
      const [version] = await Promise.all([committing, store.rename(`d${round}`, `d${round + 1}`, ann)]);
      assert.equal(await versionAt(store, `d${round + 1}/f${round}`), version);
    }
    assert.deepEqual(await namesIn(store, ""), ["d5"]);
  },

  async "links are followed inside the root, and a lookup names those it passed"(store) {
    await store.mkdir("d", ann);
    await link(store, "d/up", "../f");
    await link(store, "l", "./d/");
    assert.deepEqual(pathsOf(await store.commit("l/up", stage(store, "x"))), ["f", ""]);
    const { path, via } = await store.lookup("l/up", { follow: true });
    assert.deepEqual([path, via?.toSorted()], ["f", ["d", "d/up", "l"]]);
    const itself = await attributesAt(store, "l/up");
    assert.deepEqual([itself?.kind, itself?.target], ["symlink", "../f"]);
    await store.unlink("l/up", ann);
    assert.deepEqual([await namesIn(store, "d"), await textAt(store, "f")], [[], "x"]);
  },

  async "links that leave the root or go round in circles are refused"(store) {
    for (const [path, target] of [["absolute", "/"], ["up", ".."], ["loop", "loop"]]) await link(store, path, target);
    for (const [path, errno] of [["absolute", "EPERM"], ["up", "EPERM"], ["loop", "ELOOP"]] as const) {
      await fails(store.open(path), errno);
      await fails(put(store, path, "x"), errno);
      await fails(store.mkdir(`${path}/d`, ann), errno);
      await store.unlink(path, ann);
    }
  },

  async "links that wander through too many names give ELOOP"(store) {
    await store.mkdir("a", ann);
    await put(store, "0", "x");
    for (const n of [1, 2, 3]) await link(store, `${n}`, `${"a/../".repeat(800)}${n - 1}`);
    assert.equal((await store.lookup("2", { follow: true })).path, "0");
    await fails(store.lookup("3", { follow: true }), "ELOOP");
  },

  async "the guard sees resolved paths, and its refusal changes nothing"(store) {
    await store.mkdir("secret", ann);
    await store.mkdir("secret/d", ann);
    await link(store, "l", "secret");
    const version = await put(store, "secret/f", "x");
    await put(store, "open", "y");
    const guard = (path: string) => {
      if (path.startsWith("secret")) throw new LarderError("EACCES");
    };
    const eve = { by: "eve", guard };
    const attempts = [
      () => store.commit("l/f", stage(store, "y", eve)),
      () => store.create("l/g", eve),
      () => store.restore("l/f", { ...eve, version }),
      () => store.unlink("l/f", eve),
      () => store.unlink("l/missing", eve),
      () => store.mkdir("l/e", eve),
      () => store.rmdir("l/d", eve),
      () => store.rename("l/f", "out", eve),
      () => store.rename("open", "l/f", eve),
      () => store.symlink("l/s", { ...eve, target: "f" }),
      () => store.setattr("l/f", { ...eve, follow: true, permissions: 0o600 }),
    ];
    const before = await store.list("secret", { limit: 9 });
    for (const attempt of attempts) await fails(attempt, "EACCES");
    assert.deepEqual(await store.list("secret", { limit: 9 }), before);
  },

  async "setattr makes no version, and follows a link only if asked"(store) {
    const version = await put(store, "f", "x");
    await link(store, "l", "f");
    const changed = await store.setattr("l", { ...ann, follow: true, permissions: 0o751, mtime: 86_400_001 });
    await store.setattr("l", { ...ann, follow: false, mtime: 5_001 });
    const file = await attributesAt(store, "f");
    assert.deepEqual(changed.facts[0], { path: "f", attributes: file });
    assert.deepEqual([file?.version, file?.permissions, file?.mtime], [version, 0o751, 86_400_001]);
    assert.equal((await attributesAt(store, "l"))?.mtime, 5_001);
  },

  async "a listing is paged in order, and keeps names as they were spelled"(store) {
    const names = [" a", "%", "_", "a\nb", "b\\", "n".repeat(255), "z'\""];
    await Promise.all(names.map((name) => store.create(name, ann)));
    const first = await store.list("", { limit: 4 });
    const rest = await store.list("", { after: first.entries.at(-1)!.name, limit: 3 });
    assert.deepEqual([...first.entries, ...rest.entries].map(({ name }) => name), names);
    assert.deepEqual([first.more, rest.more], [true, false]);
  },

  async "an open version holds still through every change to its name"(store) {
    const bytes = randomBytes(3 * MiB);
    await put(store, "f", bytes);
    using content = (await store.open("f")).content!;
    const changes = [
      () => store.setattr("f", { ...ann, follow: true, permissions: 0o600, mtime: 1_000 }),
      () => store.rename("f", "g", ann),
      () => put(store, "g", "other"),
      () => store.unlink("g", ann),
    ];
    for (const change of changes) {
      await change();
      assert.equal(await hashSource(content), hashBytes(bytes));
    }
    await fails(store.openVersion(Number.MAX_SAFE_INTEGER), "ESTALE");
  },

  async "history keeps what was replaced, deleted or renamed over, with who wrote it, in pages"(store) {
    await put(store, "f", "one");
    await store.unlink("f", ann);
    await store.commit("temp", stage(store, "three", { by: "bob" }));
    await put(store, "f", "two");
    await store.rename("temp", "f", ann);
    assert.deepEqual(await textsOf(store, "f"), ["three", "two", "one"]);
    const writers = [];
    let cursor: string | undefined;
    do {
      const page = await store.history("f", { cursor, limit: 1 });
      writers.push(...page.versions.map(({ by, size }) => `${by} ${size}`));
      cursor = page.cursor;
    } while (cursor !== undefined);
    assert.deepEqual(writers, ["bob 5", "ann 3", "ann 3"]);
  },

  async "a restore is a new version, and only from the path's own history"(store) {
    const [old, other] = [await put(store, "f", "old"), await put(store, "g", "other")];
    await put(store, "f", "new");
    await store.unlink("f", ann);
    await fails(store.restore("f", { ...ann, version: other }), "ENOENT");
    const { version } = await store.restore("f", { ...ann, version: old });
    assert.ok(version > other);
    assert.equal(await versionAt(store, "f"), version);
    assert.deepEqual(await textsOf(store, "f"), ["old", "new", "old"]);
  },
};

/** Registers the tests that every kind of store must pass. */
export function storeConformance(name: string, factory: StoreFactory) {
  for (const [title, run] of Object.entries(CASES)) {
    test(`${name}: ${title}`, async () => {
      await using made = await factory();
      await run(made.store);
    });
  }
}
