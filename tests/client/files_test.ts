import assert from "node:assert/strict";
import { connect } from "../../mod.ts";
import { KiB, LIMITS, MiB } from "../../protocol/limits.ts";
import { decode, encode, randomBytes } from "../support/data.ts";
import { below, fails, sameBytes, until } from "../support/expect.ts";
import { Rig } from "../support/rig.ts";
import { test } from "../support/test.ts";

test("files of any size go in through one proxy and come out of another", async () => {
  await using rig = await Rig.start();
  await using writer = await connect((await rig.proxy()).url);
  await using reader = await connect((await rig.proxy()).url);
  for (const size of [0, 1, 256 * KiB - 1, 256 * KiB, 256 * KiB + 1, MiB, 9 * MiB + 7]) {
    const bytes = randomBytes(size, size);
    const { version } = await writer.writeFile("file", bytes);
    sameBytes(await reader.readFile("file"), bytes);
    assert.equal((await reader.stat("file")).version, version);
  }
  await writer.writeFile("file", "short", { mtime: 1_000_000 });
  assert.equal(decode(await reader.readFile("file")), "short");
  assert.equal((await reader.stat("file")).mtime, 1_000_000);
  assert.equal((await reader.stats()).openFiles + (await writer.stats()).openFiles, 0);
});

test("large reads and writes keep to their offset, and calls to their order without being awaited", async () => {
  await using rig = await Rig.start();
  await using client = await connect((await rig.proxy()).url);
  const bytes = randomBytes(6 * MiB);
  await using file = await client.open("file", { mode: "create" });
  const [, , position, middle, , tail] = await Promise.all([
    file.write("head"),
    file.write(bytes, { offset: 10 }),
    file.seek(0, "cur"),
    file.read(3 * MiB + 1, { offset: 11 }),
    file.seek(-2, "end"),
    file.read(100),
    file.truncate(12),
    file.close(),
  ]);
  assert.equal(position, 4);
  sameBytes(middle, bytes.subarray(1, 3 * MiB + 2));
  sameBytes(tail, bytes.subarray(-2));
  sameBytes(await client.readFile("file"), Uint8Array.of(...encode("head"), 0, 0, 0, 0, 0, 0, bytes[0], bytes[1]));
  await fails(file.read(0), "EBADF");
  await fails(file.close(), "EBADF");
});

test("disposal without a close publishes nothing, and does not overtake a close", async () => {
  await using rig = await Rig.start();
  await using client = await connect((await rig.proxy()).url);
  await client.writeFile("file", "old");
  await assert.rejects(async () => {
    await using file = await client.open("file", { mode: "write", truncate: true });
    await file.write("half");
    throw new Error("oops");
  }, /^Error: oops$/);
  assert.equal(decode(await client.readFile("file")), "old");
  assert.equal((await client.stats()).openFiles, 0);

  await (async () => {
    await using file = await client.open("file", { mode: "write" });
    return Promise.all([file.write(randomBytes(5 * MiB)), file.close()]);
  })();
  assert.equal((await client.stat("file")).size, 5 * MiB);
});

test("a writeFile whose source fails or is cancelled leaves no file, and the old one whole", async () => {
  await using rig = await Rig.start();
  await using client = await connect((await rig.proxy()).url);
  await client.writeFile("old", "old");
  async function* source(then: () => void) {
    yield randomBytes(MiB);
    then();
    yield "more";
  }
  for (const path of ["old", "new"]) {
    await assert.rejects(client.writeFile(path, source(() => assert.fail("broken source"))), /broken source/);
    const cancel = new AbortController();
    await fails(client.writeFile(path, source(() => cancel.abort()), { signal: cancel.signal }), "ECANCELED");
    await fails(client.writeFile(path, 7 as never), "EINVAL");
  }
  assert.deepEqual((await Array.fromAsync(client.list())).map(({ name, size }) => [name, size]), [["old", 3]]);
  const { openFiles, unsent } = await client.stats();
  assert.deepEqual([openFiles, unsent], [0, 0]);
});

test("a writeFile that is cancelled during its upload publishes nothing and keeps nothing", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy({ link: { roundTrip: 10, rate: 20e6 } });
  await using client = await connect(proxy.url);
  const cancel = new AbortController();
  const writing = fails(client.writeFile("big", randomBytes(32 * MiB), { signal: cancel.signal }), "ECANCELED");
  await until("the upload has begun", async () => (await client.stats()).bytesSent > 100 * KiB);
  cancel.abort();
  await writing;
  await fails(client.stat("big"), "ENOENT");
  const { openFiles, unsent, bytesSent } = await client.stats();
  assert.deepEqual([openFiles, unsent, proxy.diskUsage()], [0, 0, 0]);
  below(bytesSent, 16 * MiB);
});

test("after a failed write, close refuses and the file stays open until it is forced", async () => {
  await using rig = await Rig.start();
  await using client = await connect((await rig.proxy({ cacheSize: MiB })).url);
  await fails(client.writeFile("big", randomBytes(8 * MiB)), "ENOSPC");
  await fails(client.stat("big"), "ENOENT");

  await using file = await client.open("file", { mode: "create" });
  await file.write("kept");
  await fails(file.write("x", { offset: 2 * MiB }), "ENOSPC");
  await fails(file.close(), "ENOSPC");
  assert.equal(decode(await file.read(9, { offset: 0 })), "kept");
  await file.close({ force: true });
  assert.equal(decode(await client.readFile("file")), "kept");
});

test("a failed sync ends the descriptor, and its bytes can be read, retried and discarded", async () => {
  await using rig = await Rig.start();
  await using client = await connect((await rig.proxy()).url);
  await using file = await client.open("file", { mode: "create" });
  await file.write("one");
  assert.equal((await file.sync()).version, file.version);
  const theirs = await client.writeFile("file", "theirs");
  await file.write(" two");
  await fails(file.sync({ ifVersion: file.version }), "ESTALE");
  await fails(file.write("three"), "EBADF");
  await fails(client.writeFile("file", "other", { ifVersion: 0 }), "ESTALE");

  const entries = await Array.fromAsync(client.listUnsent());
  const [mine, other] = [7, 5].map((size) => entries.find((entry) => entry.size === size)!);
  assert.equal(await new Response((await client.openUnsent(mine.id)).readable).text(), "one two");
  await fails(client.retryUnsent(mine.id), "ESTALE");
  await client.retryUnsent(mine.id, { ifVersion: theirs.version });
  await client.discardUnsent(other.id);
  assert.equal(decode(await client.readFile("file")), "one two");
  assert.deepEqual(await Array.fromAsync(client.listUnsent()), []);
});

test("streams copy a file, close it at their end, and may reuse a buffer", async () => {
  await using rig = await Rig.start();
  await using client = await connect((await rig.proxy()).url);
  const bytes = randomBytes(5 * MiB + 3);
  await client.writeFile("from", bytes);
  const [from, to] = [await client.open("from"), await client.open("to", { mode: "create" })];
  await from.readable.pipeTo(to.writable);
  assert.equal((await client.stats()).openFiles, 0);
  assert.equal((await to.close()).version, (await client.stat("to")).version);
  await fails(to.close({ ifVersion: 1 }), "EBADF");
  sameBytes(await client.readFile("to"), bytes);

  const writer = (await client.open("to", { mode: "write", truncate: true })).writable.getWriter();
  const buffer = new Uint8Array(1);
  for (buffer[0] = 97; buffer[0] < 100; buffer[0]++) await writer.write(buffer);
  await writer.close();
  assert.equal(decode(await client.readFile("to")), "abc");

  await client.writeFile("gz", (await client.open("to")).readable.pipeThrough(new CompressionStream("gzip")));
  const unpacked = (await client.open("gz")).readable.pipeThrough(new DecompressionStream("gzip"));
  assert.equal(await new Response(unpacked).text(), "abc");

  await (await client.open("from")).readable.cancel();
  await (await client.open("from", { mode: "write", truncate: true })).writable.abort();
  assert.equal((await client.stats()).openFiles, 0);
  assert.equal((await client.stat("from")).size, bytes.length);
});

test("a stream reads ahead, but only by its window", async () => {
  await using rig = await Rig.start();
  await using client = await connect((await rig.proxy()).url);
  await client.writeFile("file", new Uint8Array(16 * MiB));
  await using file = await client.open("file");
  const reader = file.readable.getReader();
  let taken = 0;
  while (taken < 2 * MiB) taken += (await reader.read()).value!.length;
  const ahead = await file.seek(0, "cur") - taken;
  assert.ok(ahead > MiB && ahead <= 4 * MiB, `it is ${ahead} bytes ahead`);
});

test("more calls at once than a proxy takes from one connection all succeed", async () => {
  await using rig = await Rig.start();
  await using client = await connect((await rig.proxy()).url);
  await client.writeFile("file", "x");
  const stats = await Promise.all(Array.from({ length: LIMITS.requestsInFlight + 500 }, () => client.stat("file")));
  assert.ok(stats.every(({ size }) => size === 1));
});
