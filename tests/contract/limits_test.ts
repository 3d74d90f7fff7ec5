import assert from "node:assert/strict";
import { KiB, LIMITS, MiB } from "../../protocol/limits.ts";
import { encodeFrame } from "../../protocol/rpc/frames.ts";
import { Proxy } from "../../proxy/proxy.ts";
import { listenProxy } from "../../proxy/start.ts";
import { encode, randomBytes, randomInts } from "../support/data.ts";
import { below, fails, sameBytes, until } from "../support/expect.ts";
import { Relay } from "../support/relay.ts";
import { Rig } from "../support/rig.ts";
import { RpcClient } from "../support/rpc_client.ts";
import { scratch } from "../support/scratch.ts";
import { test } from "../support/test.ts";
import { type Answer, base64, RawSocket, request } from "./raw_socket.ts";
import { draft, linked, unsent } from "./setting.ts";

/** Lowers a limit that would take too long to reach. A file's tests run one after another, in their own isolate. */
function lowered(name: keyof typeof LIMITS, value: number): Disposable {
  const before = LIMITS[name];
  Object.assign(LIMITS, { [name]: value });
  return { [Symbol.dispose]: () => Object.assign(LIMITS, { [name]: before }) };
}

test("limits: a batch, a nesting or a count of values past its bound is refused, and says which", async () => {
  await using rig = await Rig.start();
  using socket = await RawSocket.connect((await rig.proxy()).url);
  const batch = (length: number) => Array(length).fill(request("hello"));
  const excesses = [
    [batch(LIMITS.batchLength + 1), LIMITS.batchLength],
    ["[".repeat(MiB) + "]".repeat(MiB), LIMITS.nesting],
    [request("hello", Array(LIMITS.frameValues).fill(0)), LIMITS.frameValues],
  ];
  for (const [frame, bound] of excesses) {
    const { error } = await socket.ask(frame);
    assert.equal(error?.code, -32600);
    assert.match(error.message, new RegExp(` ${bound} `));
  }
  assert.equal((await socket.ask<Answer[]>(batch(LIMITS.batchLength))).length, LIMITS.batchLength);
});

test("limits: bytes in place of the parameters are refused before each is taken for a parameter", async () => {
  await using rig = await Rig.start();
  using socket = await RawSocket.connect((await rig.proxy()).url);
  const { error } = await socket.ask(encodeFrame(request("hello", new Uint8Array(KiB)), true));
  assert.deepEqual(error, { code: -32600, message: "Invalid Request" });
});

test("limits: a frame that is too large is refused, and ends its connection before a close can follow", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy();
  using socket = await RawSocket.connect(proxy.url);
  await socket.ask(request("open", { path: "f", mode: "create" }));
  await socket.ask(request("write", { fd: 3, data: base64("start") }));
  const oversized = request("write", { fd: 3, data: "A".repeat(LIMITS.frameBytes) });
  socket.send(oversized);
  socket.send(request("close", { fd: 3 }));
  await socket.closed;
  // A frame sent behind it may reset the connection before the reason is read, so that is checked on another.
  using another = await RawSocket.connect(proxy.url);
  assert.equal((await another.ask(oversized)).error?.code, -32600);
  assert.match(await another.closed, /frame/);
  assert.equal(await (await proxy.client()).text("f"), "");
});

test("limits: a read gives 1 MiB at most, a larger write is refused, and a batch's results are bounded", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy();
  const client = await proxy.client();
  await client.put("f", new Uint8Array(2 * MiB));
  const fd = await client.open("f", "write");
  assert.equal((await client.call("read", { fd, length: 2 ** 40 })).data.length, MiB);
  await fails(client.call("write", { fd, data: new Uint8Array(MiB + 1) }), "EINVAL");
  await fails(client.call("close", { fd }), "EINVAL");

  using _ = lowered("batchResultBytes", 2 * MiB);
  using socket = await RawSocket.connect(proxy.url);
  await socket.ask(request("open", { path: "f" }));
  const answers = await socket.ask<Answer[]>(Array(3).fill(request("read", { fd: 3, offset: 0, length: MiB })));
  assert.deepEqual(answers.map(({ error }) => error?.data?.errno), [undefined, undefined, "EMSGSIZE"]);
});

test("limits: a request past the bound in flight gets EAGAIN at once, and no write lands in its gap", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy({ timeout: 60_000 });
  const client = await proxy.client();
  const fd = await draft(client, "f", "abcdef");
  proxy.relay.silence();
  const waiting = Array.from({ length: LIMITS.requestsInFlight }, () => client.call("stat", { path: "" }));
  await fails(client.call("lseek", { fd, offset: 0, whence: "set" }), "EAGAIN");
  assert.equal((await (await proxy.client()).call("stats", {})).clients, 2);
  proxy.relay.restore();
  await Promise.all(waiting);
  await fails(client.write(fd, "A"), "EINVAL");
  await client.call("lseek", { fd, offset: 0, whence: "set" });
  await client.write(fd, "A");
  await client.call("close", { fd, force: true });
  assert.equal(await client.text("f"), "Abcdef");
});

test("limits: connections are bounded, and one that shows no token in time is closed", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy({ tokens: [{ secret: "owner" }] });
  const client = await proxy.client("owner");
  await linked(client, true);
  using _connections = lowered("connections", 2);
  {
    using _hello = lowered("helloMs", 20);
    using silent = await RawSocket.connect(proxy.url);
    assert.match(await silent.closed, /token/);
  }
  await proxy.client("owner");
  assert.match((await fails(proxy.client("owner"), "EHOSTUNREACH")).message, /no more connections/);
  await client.put("f", "still served");
});

test("limits: with the unsent list full, a close is refused and its descriptor stays open", async () => {
  using _ = lowered("unsentEntries", 1);
  await using rig = await Rig.start();
  const client = await rig.client();
  await fails(client.call("close", { fd: await draft(client, "f", "first"), ifVersion: 1 }), "ESTALE");
  const fd = await draft(client, "g", "second");
  await fails(client.call("close", { fd }), "ENOSPC");
  await client.call("unsent.discard", { id: (await unsent(client))[0].id });
  await client.call("close", { fd });
  assert.equal(await client.text("g"), "second");
});

test("limits: with every cache entry held, a read still works and a write gets ENOSPC", async () => {
  using _ = lowered("cacheEntries", 2);
  await using rig = await Rig.start();
  const client = await rig.client();
  for (const path of "abc") await client.put(path, path);
  for (const path of "ab") await client.open(path);
  assert.equal(await client.text("c"), "c");
  assert.match((await fails(client.put("d", "d"), "ENOSPC")).message, /entries/);
});

test("limits: a client that stops reading gets only a window's worth, and holds up nobody", async () => {
  await using rig = await Rig.start();
  using cache = scratch();
  await using proxy = await Proxy.open({ server: rig.server.url, cacheDir: cache.path });
  await using stack = new AsyncDisposableStack();
  const listener = stack.adopt(listenProxy(proxy, {}), (listener) => listener.close());
  await using relay = await Relay.start(listener.url);
  using sleeper = await RpcClient.connect(relay.url);
  using other = await RpcClient.connect(listener.url);
  const content = randomBytes(MiB);
  await other.put("f", content);
  const descriptors = await Promise.all(Array.from({ length: 10 }, () => sleeper.open("f")));
  const { messagesReceived } = listener.traffic;
  relay.down.hold(true);
  const reads = Promise.allSettled(
    Array.from(
      { length: 2_000 },
      (_, at) => sleeper.call("read", { fd: descriptors[at % 10], offset: 0, length: MiB }),
    ),
  );
  await until("it has asked for 2 GiB", () => listener.traffic.messagesReceived === messagesReceived + 2_000);
  for (let turn = 0; turn < 100; turn++) await other.put("small", `turn ${turn}`);
  // The relay and the kernel take some, on top of the window.
  below(listener.traffic.bytesSent, 40 * MiB, "what was sent");
  assert.equal(proxy.stats().clients, 2);
  sameBytes(await other.get("f"), content);
  relay.cut();
  await reads;
  await until("its files are closed", () => proxy.stats().openFiles === 0);
});

test("limits: a client that leaves too many small answers unread is disconnected", async () => {
  using _ = lowered("sendQueueBytes", 64 * KiB);
  await using rig = await Rig.start();
  const proxy = await rig.proxy();
  const other = await proxy.client();
  await using relay = await Relay.start(proxy.url);
  using sleeper = await RawSocket.connect(relay.url);
  relay.down.hold(true);
  await until("it is disconnected", async () => {
    sleeper.send(request("hello", {}, "an id that comes back".repeat(50_000)));
    return (await other.call("stats", {})).clients === 1;
  });
});

test("limits: no frame, however malformed, ends a process or disturbs another client", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy({ cacheSize: MiB });
  const bystander = await proxy.client();
  const fd = await draft(bystander, "bystander", "undisturbed");
  const random = randomInts(1);
  const pick = <T>(items: T[]) => items[random(items.length)];
  const odd = [null, true, -1, 0, 3, 4, 0.5, 2 ** 53, 1e308, "", "a", "a/b", "..", "\0", "\ud800", "AAAA", [], {}];
  const stranger = [...odd, "create", "set", "x".repeat(5_000), { $bytes: [0, 9] }, { $bytes: "" }, [[[]]]];

  for (const url of [proxy.url, rig.server.url]) {
    using socket = await RawSocket.connect(url);
    const { result } = await socket.ask(request("rpc.discover"));
    const methods = result!.methods as { name: string; params: { name: string; required: boolean }[] }[];
    for (let count = 0; count < 3_000; count++) {
      const { name, params } = pick(methods);
      const given = params.filter(({ required }) => required || random(3) === 0);
      const message = request(name, Object.fromEntries(given.map(({ name }) => [name, pick(stranger)])));
      const text = JSON.stringify(message);
      const cut = random(text.length);
      socket.send(pick([
        ...Array(5).fill(text),
        { ...message, [pick(["jsonrpc", "method", "params", "id", "result", "error", "__proto__"])]: pick(stranger) },
        JSON.stringify([pick(stranger), message, { id: pick(odd), error: pick(stranger) }]),
        { id: pick(odd), [pick(["result", "error"])]: pick(stranger) },
        text.slice(0, cut) + pick(["", "]", "\\", '"', "{"]) + text.slice(cut + random(9)),
        randomBytes(random(40), count),
        Uint8Array.from([0, 0, 0, pick([text.length, cut]), ...encode(text), ...randomBytes(random(12), count)]),
      ]));
    }
    socket.send(request("hello", {}, "last"));
    for (let answer = await socket.next(); answer.id !== "last"; answer = await socket.next()) {
      assert.notEqual(answer.error?.data?.errno, "EIO", answer.error?.message);
    }
  }
  await bystander.call("close", { fd });
  assert.equal(await bystander.text("bystander"), "undisturbed");
});
