import assert from "node:assert/strict";
import { KiB, MiB } from "../../protocol/limits.ts";
import { decode, encode, randomBytes, spliced } from "../support/data.ts";
import { below, fails, sameBytes, until } from "../support/expect.ts";
import { Rig } from "../support/rig.ts";
import { test } from "../support/test.ts";
import { cached, draft, inEveryMode, linked, namesIn, outage, unsent } from "./setting.ts";

const SMALL = { cacheSize: 100 * KiB };

inEveryMode("promise 1: open sees the latest close, through any proxy", async ({ ann, bob }) => {
  await fails(bob.open("f"), "ENOENT");
  for (const [writer, reader, text] of [[ann, bob, "one"], [ann, bob, "two"], [bob, ann, "six"]] as const) {
    const { version } = await writer.put("f", text);
    assert.equal(await reader.text("f"), text);
    assert.equal((await reader.call("stat", { path: "f" })).version, version);
    assert.equal(await writer.text("f"), text);
  }
});

inEveryMode("promise 2: an open file holds still", async ({ proxy, ann, bob }) => {
  for (const original of [encode("small"), randomBytes(MiB)]) {
    await bob.put("f", original);
    const [reading, writing] = [await ann.open("f"), await ann.open("f", "write")];
    await (await proxy.client()).put("f", "from the same proxy");
    await bob.put("f", "from another");
    assert.equal(await ann.text("f"), "from another");
    await bob.call("unlink", { path: "f" });
    await ann.write(writing, "SM");
    sameBytes(await ann.readAll(reading), original);
    sameBytes(await ann.readAll(writing), Uint8Array.from(original, (byte, at) => encode("SM")[at] ?? byte));
  }
});

inEveryMode("promise 2: bytes that can no longer be had give an error", async ({ rig, proxy, ann }) => {
  Deno.writeFileSync(rig.inRoot("f"), randomBytes(4 * MiB, 1));
  const fd = await ann.open("f");
  const readEnd = () => ann.call("read", { fd, offset: 3 * MiB, length: 10 });
  {
    await using _ = await outage(proxy, ann);
    await fails(readEnd, "EHOSTUNREACH");
    Deno.writeFileSync(rig.inRoot("f"), randomBytes(4 * MiB, 2));
  }
  await fails(readEnd, "ESTALE");
}, SMALL);

inEveryMode("promise 3: writes are private until close or sync, then appear at once", async ({ ann, bob }) => {
  await ann.put("f", "old");
  const fd = await ann.open("f", "write", { truncate: true });
  const everyoneSees = async (text: string) => {
    for (const client of [ann, bob]) {
      assert.equal(await client.text("f"), text);
      assert.equal((await client.call("stat", { path: "f" })).size, text.length);
    }
  };
  await everyoneSees("old");
  await ann.write(fd, "first");
  await ann.write(fd, " part");
  await everyoneSees("old");
  await ann.call("sync", { fd });
  await ann.write(fd, ", and more");
  await everyoneSees("first part");
  await ann.call("close", { fd });
  await everyoneSees("first part, and more");
  await ann.call("abort", { fd: await draft(ann, "f", "never") });
  await everyoneSees("first part, and more");
});

inEveryMode("promise 3: after a failed write, close and sync refuse unless forced", async ({ ann, bob }) => {
  await ann.put("f", "old");
  const fd = await draft(ann, "f", "partial");
  await fails(ann.write(fd, new Uint8Array(200 * KiB)), "ENOSPC");
  await fails(ann.call("sync", { fd }), "ENOSPC");
  await fails(ann.call("close", { fd }), "ENOSPC");
  assert.equal(await bob.text("f"), "old");
  await ann.call("close", { fd, force: true });
  assert.equal(await bob.text("f"), "partial");
}, SMALL);

inEveryMode("promise 4: a close that succeeds is on the server", async ({ rig, proxy, ann, bob }) => {
  const { version } = await ann.put("f", "kept");
  assert.equal(Deno.readTextFileSync(rig.inRoot("f")), "kept");
  await proxy.stop();
  await rig.restartServer();
  assert.equal((await bob.call("open", { path: "f" })).version, version);
  assert.equal(await bob.text("f"), "kept");
});

inEveryMode("promise 4: a close with no writes costs no round trip and no version", async ({ proxy, ann }) => {
  const { version } = await ann.put("f", "same");
  const descriptors = [await ann.open("f"), await ann.open("f", "write"), await ann.open("f", "create")];
  {
    await using _ = await outage(proxy, ann);
    for (const fd of descriptors) assert.deepEqual(await ann.call("close", { fd }), { version });
  }
  assert.equal((await ann.call("stat", { path: "f" })).version, version);
});

inEveryMode("promise 5: the last close wins, and is told what it replaced unseen", async ({ ann, bob }) => {
  await ann.put("f", "start");
  const [anns, bobs] = [await draft(ann, "f", "Ann's"), await draft(bob, "f", "Bob's longer text")];
  const first = await bob.call("close", { fd: bobs });
  assert.equal(first.overwrote, undefined);
  assert.equal((await ann.call("close", { fd: anns })).overwrote, first.version);
  assert.equal(await bob.text("f"), "Ann's");
});

inEveryMode("promise 5: the last close wins over another client's unlink", async ({ proxy, ann, bob }) => {
  for (const other of [bob, await proxy.client()]) {
    await ann.put("f", "start");
    const fd = await draft(ann, "f", "back");
    await other.call("unlink", { path: "f" });
    await ann.call("close", { fd });
    assert.equal(await other.text("f"), "back");
  }
});

inEveryMode("promise 5: with ifVersion, a close that would overwrite gives ESTALE", async ({ ann, bob }) => {
  const seen = await ann.put("f", "start");
  const fd = await draft(ann, "f", "late");
  const { version } = await bob.call("close", { fd: await draft(bob, "f", "early"), ifVersion: seen.version });
  await fails(ann.call("close", { fd, ifVersion: seen.version }), "ESTALE");
  assert.equal(await ann.text("f"), "early");
  assert.equal((await ann.call("stat", { path: "f" })).version, version);
});

inEveryMode("promise 6: a close that fails stays on the unsent list, through restarts", async ({ proxy, ann, bob }) => {
  const { version } = await ann.put("f", "old");
  const fd = await draft(ann, "f", "precious");
  {
    await using _ = await outage(proxy, ann);
    await fails(ann.call("close", { fd }), "EHOSTUNREACH");
    await fails(ann.call("close", { fd }), "EBADF");
  }
  ann = await proxy.restart();
  const [{ id, reason, ...entry }, ...others] = await unsent(ann);
  assert.deepEqual([entry, others], [{ path: "f", size: 8, baseVersion: version }, []]);
  assert.match(reason, /EHOSTUNREACH/);
  const reading = await ann.call("open", { unsent: id });
  assert.equal(decode(await ann.readAll(reading.fd)), "precious");
  await ann.call("close", { fd: reading.fd });
  assert.equal(await bob.text("f"), "old");
  await ann.call("unsent.retry", { id });
  assert.equal(await bob.text("f"), "precious");
  assert.deepEqual(await unsent(await proxy.restart()), []);
});

inEveryMode("promise 6: a retry over a newer version needs ifVersion or a new name", async ({ ann, bob }) => {
  const seen = await ann.put("f", "start");
  const descriptors = [await draft(ann, "f", "1"), await draft(ann, "f", "22"), await draft(ann, "f", "333")];
  const { version } = await bob.put("f", "Bob's");
  for (const fd of descriptors) await fails(ann.call("close", { fd, ifVersion: seen.version }), "ESTALE");
  const [one, two, three] = (await unsent(ann)).sort((a, b) => a.size - b.size).map(({ id }) => id);
  await fails(ann.call("unsent.retry", { id: one }), "ESTALE");
  await ann.call("unsent.retry", { id: one, path: "g" });
  await fails(ann.call("unsent.retry", { id: two, path: "g" }), "ESTALE");
  assert.deepEqual([await bob.text("f"), await bob.text("g")], ["Bob's", "1"]);
  await ann.call("unsent.retry", { id: two, ifVersion: version });
  assert.equal(await bob.text("f"), "22");
  await ann.call("unsent.discard", { id: three });
  await fails(ann.call("unsent.retry", { id: three }), "ENOENT");
  assert.deepEqual(await unsent(ann), []);
});

inEveryMode("promise 7: a client that disconnects is released, and its writes dropped", async ({ proxy, ann, bob }) => {
  await ann.put("f", "old");
  const leaver = await proxy.client();
  await leaver.open("f");
  await draft(leaver, "f", "unclosed");
  await draft(leaver, "new", "unclosed");
  leaver[Symbol.dispose]();
  await until("it is gone", async () => (await ann.call("stats", {})).clients === 1);
  const { entries } = await ann.call("cache.list", {});
  assert.deepEqual(entries.map(({ path, opens }) => [path, opens]), [["f", 0]]);
  assert.equal(proxy.diskUsage(), "old".length);
  assert.deepEqual([await bob.text("f"), await namesIn(bob), await unsent(ann)], ["old", ["f"], []]);
});

inEveryMode("promise 8: after a client's own rename, its close publishes under the new name", async ({ ann, bob }) => {
  await ann.call("mkdir", { path: "d" });
  const fd = await ann.open("d/f", "create");
  await ann.write(fd, "moved");
  await ann.call("rename", { from: "d/f", to: "d/g" });
  await ann.call("rename", { from: "d", to: "e" });
  assert.equal((await ann.call("close", { fd })).overwrote, undefined);
  assert.deepEqual([await namesIn(bob), await namesIn(bob, "e"), await bob.text("e/g")], [["e"], ["g"], "moved"]);
});

inEveryMode("promise 8: after a client's own unlink or replacement, its close publishes nothing", async (setting) => {
  const { ann, bob } = setting;
  for (const path of ["unlinked", "replaced", "other"]) await ann.put(path, path);
  const descriptors = [await draft(ann, "unlinked", "lost"), await draft(ann, "replaced", "lost")];
  await ann.call("unlink", { path: "unlinked" });
  await ann.call("rename", { from: "other", to: "replaced" });
  for (const fd of descriptors) {
    assert.equal(decode(await ann.readAll(fd)), "lost");
    await ann.call("close", { fd });
  }
  assert.deepEqual([await namesIn(bob), await bob.text("replaced")], [["replaced"], "other"]);
});

inEveryMode("promise 8: it holds for a rename sent before the open was answered", async ({ proxy, ann, bob }) => {
  await ann.put("f", randomBytes(4 * MiB));
  // The first open after a restart reads the copy through, so a rename whose answer comes with it can overtake it.
  ann = await proxy.restart();
  await linked(ann, true);
  proxy.relay.down.hold(true);
  const both = Promise.all([ann.open("f", "write"), ann.call("rename", { from: "f", to: "g" })]);
  for (const method of ["mkdir", "rmdir", "mkdir", "rmdir"] as const) await bob.call(method, { path: "meanwhile" });
  proxy.relay.down.hold(false);
  const [fd] = await both;
  await ann.call("truncate", { fd, size: 0 });
  await ann.call("close", { fd });
  assert.deepEqual([await namesIn(bob), await bob.text("g")], [["g"], ""]);
});

inEveryMode("promise 9: a version is never reused, and a renamed file keeps its own", async ({ rig, ann, bob }) => {
  const versions = [(await ann.put("f", "same")).version, (await bob.put("f", "same")).version];
  await ann.call("unlink", { path: "f" });
  versions.push((await ann.call("open", { path: "f", mode: "create" })).version, (await bob.put("g", "")).version);
  await ann.call("unlink", { path: "g" });
  await rig.restartServer();
  versions.push((await ann.put("g", "same")).version);
  assert.ok(versions.every((version, at) => Number.isSafeInteger(version) && version > (versions[at - 1] ?? 0)));
  await ann.call("rename", { from: "f", to: "g" });
  assert.equal((await bob.call("stat", { path: "g" })).version, versions[2]);
  assert.equal(await ann.text("g"), "");
});

inEveryMode("promise 10: shared, private and unsent bytes all count against the limit", async ({ proxy, ann, bob }) => {
  const part = (seed: number) => randomBytes(30 * KiB, seed);
  await bob.put("open", part(1));
  const held = await ann.open("open");
  await fails(ann.call("close", { fd: await draft(ann, "unsent", part(2)), ifVersion: 1 }), "ESTALE");
  const fd = await draft(ann, "private", part(3));
  await fails(ann.write(fd, part(4)), "ENOSPC");
  await bob.put("passing", part(5));
  sameBytes(await ann.get("passing"), part(5));
  assert.deepEqual([proxy.diskUsage(), (await ann.call("cache.list", {})).used], [90 * KiB, 90 * KiB]);
  assert.deepEqual(await cached(ann), ["open"]);
  sameBytes(await ann.readAll(held), part(1));
}, SMALL);

inEveryMode("promise 10: closed files go in the order of their last close", async ({ proxy, ann, bob }) => {
  for (const path of "abcdef") await bob.put(path, randomBytes(30 * KiB, path));
  const [a, b, c] = [await ann.open("a"), await ann.open("b"), await ann.open("c")];
  for (const fd of [c, a, b]) await ann.call("close", { fd });
  await ann.call("stat", { path: "c" });
  for (const [path, left] of [["d", "abd"], ["a", "abd"], ["e", "ade"], ["f", "aef"]]) {
    await ann.get(path);
    assert.equal((await cached(ann)).join(""), left);
    below(proxy.diskUsage(), SMALL.cacheSize + 1);
  }
}, SMALL);

inEveryMode("promise 10: a file keeps its place when it is only the basis of a delta", async ({ ann }) => {
  const content = randomBytes(300 * KiB);
  await ann.put("a", content);
  await ann.put("b", randomBytes(300 * KiB, "b"));
  await ann.put("c", spliced(content, 150 * KiB, 0, encode("like a")));
  assert.ok((await ann.call("stats", {})).bytesSaved > 200 * KiB);
  await ann.put("d", randomBytes(300 * KiB, "d"));
  assert.equal((await cached(ann)).join(""), "bcd");
}, { cacheSize: MiB });

inEveryMode("promise 10: superseded copies go first", async ({ proxy, ann, bob }) => {
  await ann.put("oldest", "small");
  await ann.put("f", "first");
  const fd = await ann.open("f");
  await bob.put("f", "second");
  await ann.get("f");
  const states = async () => (await ann.call("cache.list", {})).entries.map(({ state }) => state === "invalid");
  assert.deepEqual(await states(), [false, true, false]);
  await ann.call("close", { fd });
  assert.equal(proxy.diskUsage(), "smallsecond".length);

  // A large one is kept as the basis of a delta, for as long as nothing needs its room.
  await ann.put("large", randomBytes(600 * KiB));
  await bob.put("large", "replaced");
  await ann.call("stat", { path: "large" });
  assert.deepEqual(await states(), [false, false, true]);
  await ann.put("next", randomBytes(600 * KiB, 1));
  assert.deepEqual(await cached(ann), ["f", "next", "oldest"]);
}, { cacheSize: MiB });

for (const how of ["disconnects", "interrupts"]) {
  test(`promise 7: a write that waits for its file's download ends when its client ${how}`, async () => {
    await using rig = await Rig.start();
    Deno.writeFileSync(rig.inRoot("big"), randomBytes(8 * MiB));
    const proxy = await rig.proxy({ link: { rate: 20e6 }, timeout: 600_000 });
    const [leaving, staying] = [await proxy.client(), await proxy.client()];
    const fd = await leaving.open("big", "write");
    proxy.relay.silence();
    const writing = fails(leaving.write(fd, "x"), how === "interrupts" ? "ECANCELED" : "EHOSTUNREACH");
    await leaving.call("stats", {});
    const aborting = how === "interrupts" ? leaving.call("abort", { fd, interrupt: true }) : leaving[Symbol.dispose]();
    await until("the file is released", async () => (await staying.call("stats", {})).openFiles === 0);
    await Promise.all([writing, aborting]);
  });
}

test("promise 7: a close that was sent before the client left is carried out", async () => {
  await using rig = await Rig.start();
  const content = randomBytes(2 * MiB);
  Deno.writeFileSync(rig.inRoot("big"), content);
  const proxy = await rig.proxy({ link: { rate: 20e6 } });
  const [leaving, staying] = [await proxy.client(), await proxy.client()];
  const fd = await leaving.open("big", "write");
  proxy.relay.silence();
  const calls = Promise.allSettled([leaving.write(fd, "x"), leaving.call("close", { fd })]);
  await leaving.call("stats", {});
  leaving[Symbol.dispose]();
  await calls;
  proxy.relay.restore();
  await until("the file is released", async () => (await staying.call("stats", {})).openFiles === 0);
  sameBytes(await staying.get("big"), spliced(content, 0, 1, encode("x")));
});

test("promise 7: a request that is still waiting keeps none of the client's other files open", async () => {
  await using rig = await Rig.start();
  Deno.writeFileSync(rig.inRoot("big"), randomBytes(8 * MiB));
  const proxy = await rig.proxy({ link: { rate: 20e6 }, timeout: 600_000 });
  const [leaving, staying] = [await proxy.client(), await proxy.client()];
  await draft(leaving, "other", "never closed");
  const fd = await leaving.open("big", "write");
  proxy.relay.silence();
  const calls = [leaving.write(fd, "x"), leaving.call("close", { fd })].map((call) => fails(call, "EHOSTUNREACH"));
  await leaving.call("stats", {});
  leaving[Symbol.dispose]();
  await Promise.all(calls);
  await until("the other file is released", async () => (await staying.call("stats", {})).openFiles === 1);
});
