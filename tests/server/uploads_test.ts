import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { FULL_GRANT } from "../../protocol/access.ts";
import { hashBytes } from "../../protocol/content.ts";
import { LarderError } from "../../protocol/errors.ts";
import { LIMITS, MiB } from "../../protocol/limits.ts";
import { silentLog } from "../../protocol/log.ts";
import { pack } from "../../protocol/packing.ts";
import { Pins } from "../../server/pins.ts";
import { Uploads } from "../../server/uploads.ts";
import { encode, randomBytes, randomInts } from "../support/data.ts";
import { fails, until } from "../support/expect.ts";
import { test } from "../support/test.ts";
import { newId, serviceRig } from "./service_rig.ts";

const part = (offset: number, text: string) => ({ offset, data: encode(text) });

test("parts may come in any order, overlap and repeat, with the commit right behind them", async () => {
  await using rig = await serviceRig();
  const proxy = await rig.connect();
  const [data, upload, random] = [randomBytes(6 * MiB), newId(), randomInts(7)];
  const starts = Array.from({ length: 24 }, (_, index) => index * MiB / 4);
  const offsets = [...starts, ...starts.map(() => random(data.length))].map((offset) => [random(1000), offset]).sort();
  const stages = offsets.map(([, offset]) => {
    const parts = [{ offset, data: data.subarray(offset, offset + MiB / 4 + random(100)) }];
    return proxy.call("store.stage", { upload, size: data.length, parts });
  });
  await Promise.all([...stages, proxy.write("f", data, { upload, parts: [] })]);
  assert.equal(hashBytes(Deno.readFileSync(rig.root.join("f"))), hashBytes(data));
  assert.deepEqual([rig.staged(), rig.service.stats().uploads], [[], 0]);
});

test("a repeated part can't change bytes that were hashed already", async () => {
  await using rig = await serviceRig();
  const [proxy, upload] = [await rig.connect(), newId()];
  await proxy.call("store.stage", { upload, size: 4, parts: [part(0, "good")] });
  await proxy.write("f", "good", { upload, parts: [part(0, "evil")] });
  assert.equal(Deno.readTextFileSync(rig.root.join("f")), "good");
});

test("a file is assembled from a basis, new bytes and compressed bytes", async () => {
  await using rig = await serviceRig();
  const proxy = await rig.connect();
  const [old, zeros, cut] = [randomBytes(3 * MiB), new Uint8Array(5000), MiB + 17];
  const { version: basis } = await proxy.write("f", old);
  const next = Buffer.concat([old.subarray(0, cut), zeros, old.subarray(cut)]);
  const parts = [
    { offset: cut + zeros.length, basis, from: cut, length: old.length - cut },
    { offset: 0, basis, from: 0, length: cut },
    { offset: cut, ...pack(zeros) },
  ];
  assert.equal((await proxy.write("f", next, { parts, base: basis })).overwrote, undefined);
  assert.equal(hashBytes(Deno.readFileSync(rig.root.join("f"))), hashBytes(next));
});

test("an upload resumes on another connection, but not with another token", async () => {
  const tokens = [{ secret: "a" }, { secret: "b" }, { secret: "r", readOnly: true }];
  await using rig = await serviceRig({ tokens });
  const [first, upload] = [await rig.connect("a"), newId()];
  await first.call("store.stage", { upload, size: 6, parts: [part(4, "ef"), part(0, "ab")] });
  first.connection.close();
  const stranger = await rig.connect("b");
  await fails(stranger.call("store.staged", { upload }), "EACCES");
  await fails(stranger.call("store.abandon", { upload }), "EACCES");
  await fails(stranger.write("f", "abcdef", { upload }), "EACCES");
  await fails((await rig.connect("r")).call("store.stage", { upload: newId(), size: 1, parts: [] }), "EACCES");

  const second = await rig.connect("a");
  const ranges = [{ start: 0, end: 2 }, { start: 4, end: 6 }];
  assert.deepEqual(await second.call("store.staged", { upload }), { ranges, committed: false });
  await second.write("f", "abcdef", { upload, parts: [part(2, "cd")] });
  assert.deepEqual(await second.call("store.staged", { upload }), { ranges: [], committed: true });
});

test("a commit that fails publishes nothing and drops its upload", async () => {
  await using rig = await serviceRig();
  const proxy = await rig.connect();
  const lost = { offset: 0, basis: 12345, from: 0, length: 4 };
  await fails(proxy.write("f", "abcd", { parts: [part(1, "bcd")] }), "ENODATA");
  await fails(proxy.write("f", "abcd", { parts: [part(0, "abcX")] }), "ENODATA");
  await fails(proxy.write("f", "abcd", { parts: [lost] }), "ENODATA");
  await fails(proxy.write("f", "abcd", { parts: [part(0, "abcde")] }), "EINVAL");
  await fails(proxy.write("f", "abcd", { ifVersion: 5 }), "ESTALE");
  await fails(proxy.write("no/f", "abcd"), "ENOENT");
  await fails(proxy.write("../f", "abcd"), "EPERM");
  const upload = newId();
  await fails(proxy.call("store.stage", { upload, size: 4, parts: [lost] }), "ESTALE");
  await proxy.call("store.abandon", { upload });
  assert.deepEqual([rig.staged(), rig.service.stats().uploads], [[], 0]);
  assert.equal((await proxy.hold("f")).missing, "name");
});

test("a gap that a full disk left gives ENOSPC, so that the proxy does not send it again", async () => {
  await using rig = await serviceRig();
  const [proxy, upload] = [await rig.connect(), newId()];
  rig.store.openVersion = () => Promise.reject(new LarderError("ENOSPC"));
  const parts = [{ offset: 0, basis: 1, from: 0, length: 4 }];
  await fails(proxy.call("store.stage", { upload, size: 4, parts }), "ENOSPC");
  await fails(proxy.write("f", "abcd", { upload, parts: [] }), "ENOSPC");
});

test("repeats of a commit make one version, invalidate again, and are checked for access", async () => {
  await using rig = await serviceRig({ tokens: [{ secret: "a" }, { secret: "p", prefix: "p" }] });
  const [one, two, upload] = [await rig.connect("a"), await rig.connect("a"), newId()];
  const answers = await Promise.all([one, two, one].map((proxy) => proxy.write("f", "text", { upload })));
  assert.equal(new Set(answers.map(({ version }) => version)).size, 1);
  await until("a lease is given", async () => (await two.renew()).lease);
  await two.hold("f");
  assert.equal((await one.write("f", "text", { upload, parts: [] })).version, answers[0].version);
  assert.equal(two.heard().length, 1);
  assert.equal((await one.call("store.history", { path: "f" })).versions.length, 1);
  await fails((await rig.connect("p")).write("p/f", "text", { upload }), "EACCES");
});

test("an upload with many gaps reports only its first ranges, and still resumes", async () => {
  await using rig = await serviceRig();
  const proxy = await rig.connect();
  const [upload, size] = [newId(), 4 * LIMITS.pageEntries];
  for (const start of [0, size / 2]) {
    const parts = Array.from({ length: LIMITS.pageEntries }, (_, index) => part(start + 2 * index, "x"));
    await proxy.call("store.stage", { upload, size, parts });
  }
  const { ranges } = await proxy.call("store.staged", { upload });
  assert.deepEqual([ranges.length, ranges[0]], [LIMITS.pageEntries, { start: 0, end: 1 }]);
  await proxy.write("f", "x".repeat(size), { upload });
});

test("uploads are bounded in number, and an idle one expires", async () => {
  await using rig = await serviceRig();
  const limits = { stagedUploads: 1, stagedIdleMs: 50 };
  const uploads = new Uploads(rig.store.stagingDir, { log: silentLog, limits });
  const sender = { grant: FULL_GRANT, pins: new Pins(rig.store, FULL_GRANT) };
  const stage = () => uploads.stage({ upload: newId(), size: 9, parts: [part(0, "a")] }, sender);
  await stage();
  assert.equal(rig.staged().length, 1);
  await fails(stage(), "EAGAIN");
  await until("it expires", () => rig.staged().length === 0);
  await stage();
  await uploads.close();
  assert.deepEqual(rig.staged(), []);
});
