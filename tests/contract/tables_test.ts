import assert from "node:assert/strict";
import { KiB, LIMITS, MiB } from "../../protocol/limits.ts";
import { decode, encode, randomBytes } from "../support/data.ts";
import { fails, sameBytes } from "../support/expect.ts";
import { Rig } from "../support/rig.ts";
import type { RpcClient } from "../support/rpc_client.ts";
import { test } from "../support/test.ts";
import { cached, draft, inEveryMode, namesIn, outage } from "./setting.ts";

/** Every way to name a path. */
function usesOf(client: RpcClient, path: string) {
  return [
    ...(["read", "write", "create", "create_new"] as const).map((mode) => () => client.open(path, mode)),
    () => client.open(path, "create", { deferred: true }),
    ...(["stat", "list", "unlink", "mkdir", "rmdir", "readlink"] as const).map((name) => () =>
      client.call(name, { path })
    ),
    () => client.call("setattr", { path, mtime: 1 }),
    () => client.call("symlink", { path, target: "f" }),
    () => client.call("rename", { from: path, to: "elsewhere" }),
    () => client.call("rename", { from: "f", to: path }),
  ];
}

inEveryMode("open mode read: needs a file, reads only, and opens a directory", async ({ ann, bob }) => {
  await fails(ann.open("f", "read"), "ENOENT");
  await bob.put("f", "text");
  const fd = await ann.open("f", "read");
  await fails(ann.write(fd, "x"), "EBADF");
  await fails(ann.call("truncate", { fd, size: 0 }), "EBADF");
  assert.equal(decode(await ann.readAll(fd)), "text");
  await ann.call("close", { fd });
  await bob.call("mkdir", { path: "d" });
  await fails(ann.readAll(await ann.open("d", "read")), "EISDIR");
});

for (const mode of ["write", "create"] as const) {
  inEveryMode(`open mode ${mode}: reads and writes an existing file, and not a directory`, async ({ ann, bob }) => {
    await bob.put("f", "abcdef");
    const fd = await ann.open("f", mode);
    assert.equal(decode((await ann.call("read", { fd, length: 2 })).data), "ab");
    await ann.write(fd, "CD");
    await ann.call("close", { fd });
    assert.equal(await bob.text("f"), "abCDef");
    await bob.call("mkdir", { path: "d" });
    await fails(ann.open("d", mode), "EISDIR");
  });
}

inEveryMode("open modes: write needs a file, and create and create_new make it at open", async ({ ann, bob }) => {
  await fails(ann.open("write", "write"), "ENOENT");
  for (const mode of ["create", "create_new"] as const) {
    await fails(bob.open(mode), "ENOENT");
    const { version } = await ann.call("open", { path: mode, mode, permissions: 0o4750 });
    const stat = await bob.call("stat", { path: mode });
    assert.deepEqual([stat.size, stat.version, stat.permissions], [0, version, 0o750]);
  }
});

inEveryMode("open mode create_new: of racing clients exactly one succeeds", async ({ proxy, ann, bob }) => {
  const clients = [ann, bob, await proxy.client()];
  for (const path of "abcde") {
    const racing = [...clients, ...clients].map((client) => client.open(path, "create_new"));
    const outcomes = await Promise.all(racing.map((open) => open.then(() => "won", ({ errno }) => errno)));
    assert.deepEqual(outcomes.sort(), [...Array(5).fill("EEXIST"), "won"]);
  }
  await bob.call("mkdir", { path: "directory" });
  await bob.call("symlink", { path: "link", target: "nowhere" });
  for (const path of ["a", "directory", "link"]) {
    for (const deferred of [false, true]) await fails(ann.open(path, "create_new", { deferred }), "EEXIST");
  }
});

inEveryMode("case: an unknown or closed descriptor gives EBADF", async ({ proxy, ann }) => {
  const closed = await ann.open("f", "create");
  await ann.call("close", { fd: closed });
  const open = await ann.open("f");
  assert.deepEqual([closed, open], [3, 4]);
  for (const [client, fd] of [[ann, closed], [ann, 0], [ann, -1], [ann, 99], [await proxy.client(), open]] as const) {
    await fails(client.readAll(fd), "EBADF");
    await fails(client.write(fd, "x"), "EBADF");
    await fails(client.call("lseek", { fd, offset: 0, whence: "set" }), "EBADF");
    await fails(client.call("truncate", { fd, size: 0 }), "EBADF");
    for (const method of ["sync", "close", "abort"] as const) await fails(client.call(method, { fd }), "EBADF");
  }
});

inEveryMode("case: a seek before the start gives EINVAL, and past the end leaves zeros", async ({ ann, bob }) => {
  const fd = await draft(ann, "f", "abc");
  for (const [offset, whence] of [[-1, "set"], [-4, "cur"], [-4, "end"]] as const) {
    await fails(ann.call("lseek", { fd, offset, whence }), "EINVAL");
  }
  assert.deepEqual(await ann.call("lseek", { fd, offset: 2, whence: "cur" }), { position: 5 });
  assert.equal((await ann.call("read", { fd, length: 9 })).data.length, 0);
  await ann.call("write", { fd, offset: 0, data: encode("A") });
  await ann.write(fd, "z");
  await ann.call("close", { fd });
  assert.equal(await bob.text("f"), "Abc\0\0z");
});

inEveryMode("case: a missing parent gives ENOENT, and a file as parent ENOTDIR", async ({ ann }) => {
  await ann.put("f", "text");
  for (const use of usesOf(ann, "missing/x")) await fails(use, "ENOENT");
  for (const use of usesOf(ann, "f/x")) await fails(use, "ENOTDIR");
});

inEveryMode("case: unlink of a directory gives EISDIR, and rmdir of a full one ENOTEMPTY", async ({ ann, bob }) => {
  await ann.call("mkdir", { path: "d" });
  await bob.put("d/f", "text");
  await fails(ann.call("unlink", { path: "d" }), "EISDIR");
  await fails(ann.call("rmdir", { path: "d" }), "ENOTEMPTY");
  assert.equal(await ann.text("d/f"), "text");
});

inEveryMode("case: a path that leaves the root gives EPERM", async ({ rig, ann }) => {
  await ann.put("f", "text");
  Deno.mkdirSync(rig.inRoot("../outside"));
  Deno.writeTextFileSync(rig.inRoot("../outside/secret"), "secret");
  await ann.call("symlink", { path: "relative", target: "../outside" });
  await ann.call("symlink", { path: "absolute", target: rig.inRoot("../outside") });
  for (const path of ["../outside/secret", "f/../../outside/new", "relative/secret", "absolute/new"]) {
    for (const use of usesOf(ann, path)) assert.ok(!(await fails(use, "EPERM")).message.includes(rig.root));
  }
  assert.deepEqual([...Deno.readDirSync(rig.inRoot("../outside"))].map(({ name }) => name), ["secret"]);
});

inEveryMode("case: dots and slashes that stay inside the root are normalised", async ({ ann }) => {
  await ann.call("mkdir", { path: "/d/" });
  await ann.put("d/f", "text");
  for (const path of ["/d/f", "./d/./f", "d//f", "d/../d/f"]) assert.equal(await ann.text(path), "text");
  assert.deepEqual(await cached(ann), ["d/f"]);
});

inEveryMode("case: a NUL gives EINVAL, and a long name or path ENAMETOOLONG", async ({ ann, bob }) => {
  await ann.put("f", "text");
  for (const use of usesOf(ann, "a\0b")) await fails(use, "EINVAL");
  for (const path of ["x".repeat(256), "é".repeat(128), "d/".repeat(2048) + "f"]) {
    for (const use of usesOf(ann, path)) await fails(use, "ENAMETOOLONG");
  }
  await ann.put("x".repeat(255), "fits");
  assert.equal(await bob.text("x".repeat(255)), "fits");
});

inEveryMode("case: names that differ in case or Unicode form are different files", async ({ rig, ann, bob }) => {
  Deno.writeTextFileSync(rig.inRoot("../probe"), "");
  const folds = await Deno.stat(rig.inRoot("../PROBE")).then(() => true, () => false);
  for (const [name, twin] of [["readme", "README"], ["caf\u00e9", "cafe\u0301"]]) {
    await ann.put(name, name);
    if (folds) await fails(ann.open(twin, "create"), "EEXIST");
    else await ann.put(twin, twin);
  }
  const names = await namesIn(bob);
  assert.equal(names.length, folds ? 2 : 4);
  for (const name of names) assert.equal(await bob.text(name), name);
});

inEveryMode("case: what the token does not allow gives EACCES", async ({ rig, mode, ann }) => {
  await ann.put("f", "text");
  const proxy = await rig.proxy({ mode, tokens: [{ secret: "limited", prefix: "public" }] });
  for (const use of usesOf(await proxy.client("limited"), "f")) await fails(use, "EACCES");
});

inEveryMode("case: a write that can't fit gives ENOSPC, and earlier writes are intact", async ({ ann, bob }) => {
  const start = randomBytes(60 * KiB);
  const fd = await draft(ann, "f", start);
  await fails(ann.call("write", { fd, offset: 50 * KiB, data: randomBytes(60 * KiB, 1) }), "ENOSPC");
  await fails(ann.call("write", { fd, offset: 2 ** 50, data: encode("x") }), "ENOSPC");
  await fails(ann.call("truncate", { fd, size: MiB }), "ENOSPC");
  await ann.call("close", { fd, force: true });
  sameBytes(await bob.get("f"), start);

  // There is no room for a second copy, and none is needed.
  const editing = await ann.open("f", "write", { append: true });
  await ann.write(editing, "end");
  await ann.call("close", { fd: editing });
  sameBytes(await bob.get("f"), Uint8Array.from([...start, ...encode("end")]));
}, { cacheSize: 100 * KiB });

inEveryMode("case: a file that can't fit the cache is read uncached", async ({ proxy, ann, bob }) => {
  await ann.put("small", "stays");
  for (const size of [200 * KiB, 2 * MiB]) {
    await bob.put("large", randomBytes(size));
    sameBytes(await ann.get("large"), randomBytes(size));
    assert.deepEqual([await cached(ann), proxy.diskUsage()], [["small"], 5]);
  }
}, { cacheSize: 100 * KiB });

test("case: too many descriptors give EMFILE", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy({ mode: "pull", ttr: "never" });
  const ann = await proxy.client();
  await ann.put("f", "text");
  // An open that fails must not use one up.
  await fails(ann.open("missing"), "ENOENT");
  await fails(ann.call("open", { unsent: "missing" }), "ENOENT");
  for (let count = 0; count < LIMITS.descriptors; count += 256) {
    await Promise.all(Array.from({ length: 256 }, () => ann.open("f")));
  }
  await fails(ann.open("f"), "EMFILE");
  assert.equal(await (await proxy.client()).text("f"), "text");
  await ann.call("close", { fd: 4 });
  assert.equal(await ann.text("f"), "text");
});

inEveryMode("case: while the server is away, every call gives EHOSTUNREACH", async ({ proxy, ann }) => {
  await ann.put("f", "text");
  {
    await using _ = await outage(proxy, ann);
    for (const use of [...usesOf(ann, "f"), ...usesOf(ann, "missing")]) await fails(use, "EHOSTUNREACH");
  }
  assert.equal(await ann.text("f"), "text");
});
