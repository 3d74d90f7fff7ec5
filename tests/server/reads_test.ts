import assert from "node:assert/strict";
import { Outline } from "../../protocol/chunking.ts";
import { EMPTY_HASH, hashBytes } from "../../protocol/content.ts";
import { LarderError } from "../../protocol/errors.ts";
import { KiB, LIMITS, MiB } from "../../protocol/limits.ts";
import { unpack } from "../../protocol/packing.ts";
import { BLOCK_BYTES } from "../../protocol/server_methods.ts";
import { decode, randomBytes } from "../support/data.ts";
import { fails, until } from "../support/expect.ts";
import { test } from "../support/test.ts";
import { gate, newId, serviceRig } from "./service_rig.ts";

test("open sends nothing, the whole file, or a pin and a start", async () => {
  await using rig = await serviceRig();
  const proxy = await rig.connect();
  Deno.writeTextFileSync(rig.root.join("f"), "abcdef");
  const hash = hashBytes("abcdef");
  const cases = [
    [{ have: hash, first: 2 }, undefined, false],
    [{}, undefined, false],
    [{ first: 6, wholeOnly: true, have: EMPTY_HASH }, "abcdef", false],
    [{ first: 2 }, "ab", true],
    [{ first: 2, wholeOnly: true }, undefined, true],
    [{ first: 0 }, undefined, true],
  ] as const;
  for (const [params, sent, isPinned] of cases) {
    const { first, pin, attributes } = await proxy.call("store.open", { path: "f", ...params });
    assert.deepEqual([first && decode(first.data), pin !== undefined, attributes?.hash], [sent, isPinned, hash]);
  }
  assert.deepEqual(await proxy.call("store.open", { path: "a/b", first: 9 }), { path: "a/b", missing: "parent" });
  assert.equal((await proxy.call("store.open", { path: "/", first: 9 })).attributes?.kind, "directory");
  proxy.connection.close();
  await until("its pins are released", () => rig.service.stats().pins === 0);
});

test("open never hashes a large file, and starts again after a rewrite", async () => {
  await using rig = await serviceRig();
  const proxy = await rig.connect();
  Deno.writeFileSync(rig.root.join("big"), randomBytes(MiB + 1));
  const open = rig.store.open.bind(rig.store);
  let opens = 0;
  rig.store.open = async (path) => {
    const found = await open(path);
    found.content!.hash = () => assert.fail("hashed");
    if (++opens === 1) found.content!.read = () => Promise.reject(new LarderError("ESTALE"));
    return found;
  };
  const { first } = await proxy.call("store.open", { path: "big", have: EMPTY_HASH, first: KiB });
  assert.deepEqual([first?.data, opens, rig.service.stats().pins], [randomBytes(KiB), 2, 1]);
});

test("open creates, and one of several racers succeeds with new", async () => {
  await using rig = await serviceRig();
  const proxy = await rig.connect();
  const race = (path: string, create: "new" | "missing") =>
    Promise.allSettled([1, 2, 3, 4].map(() => proxy.call("store.open", { path, create, first: KiB })));
  const exclusive = (await race("a", "new")).map((each) => each.status === "rejected" ? each.reason.errno : "made");
  assert.deepEqual(exclusive.sort(), ["EEXIST", "EEXIST", "EEXIST", "made"]);
  const shared = (await race("b", "missing")).map((each) => each.status === "fulfilled" ? each.value : assert.fail());
  assert.equal(shared.filter(({ created }) => created).length, 1);
  assert(shared.every(({ attributes, first }) => attributes?.hash === EMPTY_HASH && first?.data.length === 0));

  await proxy.call("store.symlink", { path: "dangling", target: "c" });
  await fails(proxy.call("store.open", { path: "dangling", create: "new" }), "EEXIST");
  assert.equal((await proxy.call("store.open", { path: "dangling", create: "missing" })).created?.[0].path, "c");
  await fails(proxy.call("store.open", { path: "", create: "new" }), "EEXIST");
  await fails(proxy.call("store.open", { path: "no/f", create: "missing" }), "ENOENT");
  await fails(proxy.call("store.open", { path: "a/f", create: "new" }), "ENOTDIR");
});

test("an old version opens and is restored only under the path whose history holds it", async () => {
  await using rig = await serviceRig({ tokens: [{ secret: "s", name: "build" }] });
  const proxy = await rig.connect("s");
  const { version } = await proxy.write("f", "old", { by: "laptop" });
  await proxy.write("f", "newer");
  await proxy.write("g", "other");
  const { versions } = await proxy.call("store.history", { path: "f" });
  assert.deepEqual(versions.map(({ by }) => by), ["build", "laptop (build)"]);
  await proxy.call("store.unlink", { path: "f" });
  const { attributes, first, missing } = await proxy.call("store.open", { path: "f", version, first: KiB });
  assert.deepEqual([attributes?.version, decode(first!.data), missing], [version, "old", undefined]);
  await fails(proxy.call("store.open", { path: "g", version }), "ENOENT");
  await fails(proxy.call("store.open", { path: "f", version: 1 }), "ENOENT");
  await proxy.call("store.restore", { path: "f", version });
  assert.equal(Deno.readTextFileSync(rig.root.join("f")), "old");
});

test("a pin outlives its version, and its release does not break a read under way", async () => {
  await using rig = await serviceRig();
  const proxy = await rig.connect();
  const { version } = await proxy.write("f", "abcdef");
  const [openVersion, slow] = [rig.store.openVersion.bind(rig.store), gate()];
  rig.store.openVersion = async (version) => {
    rig.store.openVersion = () => Promise.reject(new LarderError("ESTALE"));
    const content = await openVersion(version);
    const read = content.read.bind(content);
    return Object.assign(content, { read: (at: number, length: number) => slow.pass().then(() => read(at, length)) });
  };
  const { pin } = await proxy.call("store.pin", { version });
  const read = proxy.call("store.read", { version, offset: 2, length: 100 });
  await proxy.call("store.release", { pin });
  slow.open();
  assert.equal(decode((await read).data), "cdef");
  await fails(proxy.call("store.read", { version, offset: 0, length: 1 }), "ESTALE");
});

test("pins are bounded for each connection", async () => {
  await using rig = await serviceRig();
  const proxy = await rig.connect();
  const { version } = await proxy.write("f", "x");
  await proxy.call("store.pin", { version });
  await Promise.all(Array.from({ length: LIMITS.pins - 1 }, () => proxy.call("store.pin", { version })));
  await fails(proxy.call("store.pin", { version }), "EMFILE");
  await (await rig.connect()).call("store.pin", { version });
});

test("fetch, digest, blocks, groups and chunks describe the version", async () => {
  await using rig = await serviceRig();
  const proxy = await rig.connect();
  const data = randomBytes(3 * MiB + 5);
  const { version } = await proxy.write("big", data);
  const small = await proxy.write("small", "text");
  const { files } = await proxy.call("store.fetch", { versions: [version, 1, small.version] });
  assert.deepEqual(files.map((file) => [file.version, file.hash]), [[small.version, hashBytes("text")]]);
  assert.equal((await proxy.call("store.digest", { version })).hash, hashBytes(data));
  const { hashes } = await proxy.call("store.blocks", { version, first: 11, count: 5 });
  const blocks = [11, 12].map((index) => hashBytes(data.subarray(index * BLOCK_BYTES, (index + 1) * BLOCK_BYTES)));
  assert.equal(hashes.toHex(), blocks.join(""));
  const outline = await Outline.of({ size: data.length, read: (at, length) => data.subarray(at, at + length) });
  assert.deepEqual(await proxy.call("store.groups", { version, first: 0 }), { records: outline.groups, more: false });
  assert.deepEqual((await proxy.call("store.chunks", { version, groups: [0] })).records, [outline.chunksOf(0)]);
  await fails(proxy.call("store.chunks", { version, groups: [999] }), "EINVAL");
});

test("answers are compressed only once attach has asked for it", async () => {
  await using rig = await serviceRig();
  const proxy = await rig.connect();
  const text = "again and ".repeat(1000);
  const range = { version: (await proxy.write("f", text)).version, offset: 0, length: MiB };
  assert.equal((await proxy.call("store.read", range)).zstd, undefined);
  await proxy.call("store.attach", { proxy: newId(), compress: true, binary: true });
  const packed = await proxy.call("store.read", range);
  assert.deepEqual([packed.zstd, decode(unpack(packed))], [text.length, text]);
});

test("a listing is paged by count and by size, and descends only into directories that fit whole", async () => {
  await using rig = await serviceRig();
  const proxy = await rig.connect();
  for (const path of ["a/deep", "b", "links"]) Deno.mkdirSync(rig.root.join(path), { recursive: true });
  for (let n = 0; n < 1001; n++) Deno.symlinkSync(n < 300 ? "\x01".repeat(1000) : "x", rig.root.join(`links/${n}`));
  for (let n = 0; n < 400; n++) Deno.symlinkSync("\x01".repeat(1000), rig.root.join(`links/z${n}`));
  const names: string[] = [];
  let cursor: string | undefined;
  do {
    const page = await proxy.call("store.list", { path: "links", cursor });
    names.push(...page.entries.map(({ name }) => name));
    cursor = page.cursor;
  } while (cursor !== undefined);
  assert.deepEqual([names.length, new Set(names).size], [1401, 1401]);
  const below = async (descend: number) =>
    (await proxy.call("store.list", { path: "", descend })).below?.map(({ path }) => path);
  assert.deepEqual(await below(4000), ["a", "b", "a/deep"]);
  assert.deepEqual(await below(4), ["a"]);
});
