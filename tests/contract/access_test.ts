import assert from "node:assert/strict";
import type { Token } from "../../protocol/access.ts";
import { startProxy } from "../../proxy/start.ts";
import { startServer } from "../../server/start.ts";
import { decode, encode } from "../support/data.ts";
import { fails } from "../support/expect.ts";
import { MODES, Rig } from "../support/rig.ts";
import { scratch } from "../support/scratch.ts";
import { test } from "../support/test.ts";
import { RawSocket, request } from "./raw_socket.ts";
import { cached, draft, namesIn, unsent } from "./setting.ts";

const tokens: Token[] = [
  { secret: "owner" },
  { secret: "reader", readOnly: true },
  { secret: "guest", prefix: "public" },
];

/** The HTTP status of an attempt to open a WebSocket with these headers. */
async function upgradeStatus(url: string, headers: Record<string, string>) {
  const { host, port } = new URL(url);
  using socket = await Deno.connect({ hostname: "127.0.0.1", port: Number(port) });
  const lines = Object.entries({
    Host: host,
    Connection: "Upgrade",
    Upgrade: "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": new Uint8Array(16).toBase64(),
    ...headers,
  }).map(([name, value]) => `${name}: ${value}\r\n`);
  await socket.write(encode(`GET / HTTP/1.1\r\n${lines.join("")}\r\n`));
  const answer = new Uint8Array(64);
  await socket.read(answer);
  return Number(decode(answer).split(" ")[1]);
}

test("access: a token goes in the header or in hello, and nothing works without one", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy({ tokens });
  await fails(proxy.client("wrong"), "EACCES");
  await (await proxy.client("owner")).put("f", "text");
  using socket = await RawSocket.connect(proxy.url);
  const errnoOf = async (method: string, params: object) =>
    (await socket.ask(request(method, params))).error?.data?.errno;
  for (const method of ["stat", "stats", "cache.list", "rpc.discover", "hello"]) {
    assert.equal(await errnoOf(method, {}), "EACCES", method);
  }
  assert.equal(await errnoOf("hello", { token: "owne" }), "EACCES");
  assert.equal(await errnoOf("hello", { token: "reader" }), undefined);
  assert.equal(await errnoOf("stat", { path: "f" }), undefined);
  assert.equal(await errnoOf("hello", { token: "owner" }), "EINVAL");
  assert.equal(await errnoOf("unlink", { path: "f" }), "EACCES");
});

test("access: a read-only token reads, and changes nothing", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy({ tokens });
  const { version } = await (await proxy.client("owner")).put("f", "text");
  const reader = await proxy.client("reader");
  for (const mode of ["write", "create", "create_new"] as const) await fails(reader.open("f", mode), "EACCES");
  for (const method of ["unlink", "mkdir", "rmdir"] as const) await fails(reader.call(method, { path: "f" }), "EACCES");
  await fails(reader.call("rename", { from: "f", to: "g" }), "EACCES");
  await fails(reader.call("symlink", { path: "g", target: "f" }), "EACCES");
  await fails(reader.call("setattr", { path: "f", mtime: 1 }), "EACCES");
  await fails(reader.call("restore", { path: "f", version }), "EACCES");
  await fails(reader.call("settings", { mode: "pull" }), "EACCES");
  await reader.call("close", { fd: await reader.open("f"), mtime: 1 });
  assert.notEqual((await reader.call("stat", { path: "f" })).mtime, 1);
  assert.deepEqual([await namesIn(reader), await reader.text("f")], [["f"], "text"]);
});

for (const mode of MODES) {
  test(`access: a prefix holds for links that lead out of it, and for what is cached (${mode})`, async () => {
    await using rig = await Rig.start();
    const proxy = await rig.proxy({ mode, tokens });
    const [owner, guest] = [await proxy.client("owner"), await proxy.client("guest")];
    for (const path of ["public", "publicity"]) await owner.call("mkdir", { path });
    const { version } = await owner.put("publicity/secret", "secret");
    await guest.put("public/own", "own");
    await guest.call("symlink", { path: "public/file", target: "../publicity/secret" });
    await guest.call("symlink", { path: "public/directory", target: "../publicity" });
    for (const path of ["publicity/secret", "public/../publicity/secret", "public/file", "public/directory/secret"]) {
      // The owner's open leaves the content, and where the path leads, in the proxy.
      assert.equal(await owner.text(path), "secret");
      await fails(guest.open(path), "EACCES");
      await fails(guest.open(path, "write", { truncate: true }), "EACCES");
      await fails(guest.open(path, "read", { version }), "EACCES");
      await fails(guest.call("stat", { path }), "EACCES");
      await fails(guest.call("history", { path }), "EACCES");
      await fails(guest.call("setattr", { path, mtime: 1 }), "EACCES");
    }
    await namesIn(owner, "public/directory");
    for (const path of ["", "public/directory"]) await fails(namesIn(guest, path), "EACCES");
    await fails(guest.open("public/directory/new", "create"), "EACCES");
    await fails(guest.call("unlink", { path: "public/directory/secret" }), "EACCES");
    await fails(guest.call("rename", { from: "public/directory/secret", to: "public/mine" }), "EACCES");
    await fails(guest.open("public/own", "read", { version }), "ENOENT");
    assert.deepEqual(await cached(guest), ["public/own"]);

    const fd = await draft(guest, "public/own", "swapped");
    await owner.call("rename", { from: "public/file", to: "public/own" });
    await fails(guest.call("close", { fd }), "EACCES");
    assert.deepEqual([await namesIn(owner, "publicity"), await owner.text("publicity/secret")], [["secret"], "secret"]);
  });
}

test("access: an unsent file is shown only to tokens that may write its path", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy({ tokens });
  const [owner, reader, guest] = await Promise.all(tokens.map(({ secret }) => proxy.client(secret)));
  await owner.call("mkdir", { path: "public" });
  for (const path of ["private", "public/f"]) {
    await fails(owner.call("close", { fd: await draft(owner, path, "text"), ifVersion: 1 }), "ESTALE");
  }
  const [hidden, shown] = (await unsent(owner)).sort((a, b) => a.path < b.path ? -1 : 1);
  assert.deepEqual([await unsent(reader), await unsent(guest)], [[], [shown]]);
  for (const client of [reader, guest]) {
    await fails(client.call("open", { unsent: hidden.id }), "ENOENT");
    await fails(client.call("unsent.retry", { id: hidden.id, path: "public/taken" }), "ENOENT");
    await fails(client.call("unsent.discard", { id: hidden.id }), "ENOENT");
  }
  await fails(guest.call("unsent.retry", { id: shown.id, path: "elsewhere" }), "EACCES");
});

test("access: a proxy's own token bounds its clients, and a refused one is named as the cause", async () => {
  await using rig = await Rig.start({ tokens });
  await (await rig.client({ serverToken: "owner" })).put("f", "text");
  const client = await rig.client({ serverToken: "reader" });
  assert.equal(await client.text("f"), "text");
  await fails(client.open("f", "write"), "EACCES");
  for (const serverToken of [undefined, "wrong"]) {
    assert.match((await fails((await rig.client({ serverToken })).open("f"), "EACCES")).message, /token/);
  }
});

test("access: a foreign Origin, or a foreign Host on a listener with no token, gets 403", async () => {
  await using rig = await Rig.start();
  for (const { url } of [rig.server, await rig.proxy()]) {
    const { host, port } = new URL(url);
    const own: Record<string, string>[] = [{}, { Origin: `http://${host}` }, { Host: `localhost:${port}` }];
    for (const headers of own) assert.equal(await upgradeStatus(url, headers), 101);
    for (const Origin of ["https://example.test", "http://127.0.0.1:1", "null"]) {
      assert.equal(await upgradeStatus(url, { Origin }), 403, Origin);
    }
    for (const Host of ["example.test", `example.test:${port}`, "example.test:1", "127.0.0.1.example.test"]) {
      assert.equal(await upgradeStatus(url, { Host, Origin: `http://${Host}` }), 403, Host);
    }
  }
  const { url } = await rig.proxy({ tokens });
  assert.equal(await upgradeStatus(url, { Host: "example.test", Authorization: "Bearer owner" }), 101);
  assert.equal(await upgradeStatus(url, { Origin: "https://example.test", Authorization: "Bearer owner" }), 403);
});

test("access: an address other than loopback needs a token", async () => {
  using directory = scratch();
  await using rig = await Rig.start();
  const host = "0.0.0.0";
  assert.match((await fails(startServer({ root: directory.path, host }), "EINVAL")).message, /token/);
  await fails(startProxy({ server: rig.server.url, cacheDir: directory.join("cache"), host }), "EINVAL");
});

test("access: the server's own folder can be neither seen nor touched", async () => {
  await using rig = await Rig.start();
  const client = await rig.client();
  await client.put("f", "text");
  await client.call("symlink", { path: "link", target: ".larder" });
  await client.call("symlink", { path: "top", target: "." });
  const state = () => [...Deno.readDirSync(rig.inRoot(".larder"))].map(({ name }) => name).sort();
  const before = state();
  for (const folder of [".larder", "/./.larder/", "x/../.larder", "link", "top/.larder"]) {
    for (const path of [folder, `${folder}/${before[0]}`, `${folder}/new`].slice(folder === "link" ? 1 : 0)) {
      const uses = [
        ...(["stat", "list", "unlink", "rmdir", "mkdir"] as const).map((name) => () => client.call(name, { path })),
        () => client.open(path),
        () => client.put(path, "text"),
        () => client.call("rename", { from: path, to: "moved" }),
        () => client.call("rename", { from: "f", to: path }),
      ];
      for (const use of uses) await assert.rejects(use, { errno: /^(EPERM|ENOENT)$/ }, path);
    }
  }
  assert.deepEqual([await namesIn(client), await namesIn(client, "top")], Array(2).fill(["f", "link", "top"]));
  assert.deepEqual(state(), before);
});
