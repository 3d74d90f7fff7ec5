import assert from "node:assert/strict";
import { Rig } from "../support/rig.ts";
import { test } from "../support/test.ts";
import { type Answer, base64, RawSocket, request } from "./raw_socket.ts";

const failure = (code: number, message: string, id: string | null = null) => ({
  jsonrpc: "2.0",
  error: { code, message },
  id,
});
const PARSE_ERROR = failure(-32700, "Parse error");
const INVALID = failure(-32600, "Invalid Request");

/** The examples in section 7 of the JSON-RPC 2.0 specification that call no method that exists. */
const EXAMPLES: [string, unknown][] = [
  ['{"jsonrpc": "2.0", "method": "update", "params": [1,2,3,4,5]}', undefined],
  ['{"jsonrpc": "2.0", "method": "foobar"}', undefined],
  ['{"jsonrpc": "2.0", "method": "foobar", "id": "1"}', failure(-32601, "Method not found", "1")],
  ['{"jsonrpc": "2.0", "method": "foobar, "params": "bar", "baz]', PARSE_ERROR],
  ['{"jsonrpc": "2.0", "method": 1, "params": "bar"}', INVALID],
  ['[{"jsonrpc": "2.0", "method": "sum", "params": [1,2,4], "id": "1"}, {"jsonrpc": "2.0", "method"]', PARSE_ERROR],
  ["[]", INVALID],
  ["[1]", [INVALID]],
  ["[1,2,3]", [INVALID, INVALID, INVALID]],
  [
    '[{"jsonrpc": "2.0", "method": "notify_sum", "params": [1,2,4]}, {"jsonrpc": "2.0", "method": "notify_hello", "params": [7]}]',
    undefined,
  ],
];

for (const listener of ["proxy", "server"] as const) {
  test(`JSON-RPC: the specification's examples get its answers from a ${listener}`, async () => {
    await using rig = await Rig.start();
    using socket = await RawSocket.connect(listener === "proxy" ? (await rig.proxy()).url : rig.server.url);
    for (const [frame, answer] of EXAMPLES) {
      socket.send(frame);
      if (answer) assert.deepEqual(await socket.next(), answer, frame);
      assert.deepEqual(await socket.ask(request("hello", {}, "next")), { jsonrpc: "2.0", id: "next", result: {} });
    }
    for (const method of ["constructor", "toString", "__proto__", "hasOwnProperty", ""]) {
      assert.deepEqual(await socket.ask(request(method, {}, "1")), failure(-32601, "Method not found", "1"));
    }
  });
}

test("JSON-RPC: a mixed batch gets an answer for all but its notifications", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy();
  using socket = await RawSocket.connect(proxy.url);
  await socket.ask(request("open", { path: "f", mode: "create" }));
  const answers = await socket.ask([
    request("write", { fd: 3, data: base64("ab") }, "1"),
    { jsonrpc: "2.0", method: "write", params: { fd: 3, data: base64("cd") } },
    request("lseek", { fd: 3, offset: 1, whence: "set" }, "2"),
    { foo: "boo" },
    request("foo.get", { name: "myself" }, "5"),
    request("read", { fd: 3, length: 9 }, "9"),
  ]);
  assert.deepEqual(answers, [
    { jsonrpc: "2.0", id: "1", result: { written: 2 } },
    { jsonrpc: "2.0", id: "2", result: { position: 1 } },
    INVALID,
    failure(-32601, "Method not found", "5"),
    { jsonrpc: "2.0", id: "9", result: { data: base64("bcd") } },
  ]);
  assert.deepEqual(await socket.ask([request("abort", { fd: 3 })]), [{ jsonrpc: "2.0", id: 1, result: {} }]);
  assert.deepEqual(await socket.ask("[null]"), [INVALID]);
});

test("JSON-RPC: a file error has its errno, bad parameters have -32602, and any id comes back", async () => {
  await using rig = await Rig.start();
  using socket = await RawSocket.connect((await rig.proxy()).url);
  const error = { code: -2, message: "open notes.txt: no such file", data: { errno: "ENOENT" } };
  for (const id of [0, -1.5, "", "ü", null]) {
    const frame = { ...request("open", { path: "notes.txt", mode: "read" }), id };
    assert.deepEqual(await socket.ask(frame), { jsonrpc: "2.0", id, error });
  }
  for (const params of [undefined, ["f", "read"], { path: 7 }, { path: "f", mode: "w" }, { path: "f", trunc: true }]) {
    assert.equal((await socket.ask(request("open", params))).error?.code, -32602, JSON.stringify(params));
  }
});

test("JSON-RPC: requests on one descriptor take effect in the order sent", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy();
  using socket = await RawSocket.connect(proxy.url);
  await socket.ask(request("open", { path: "f", mode: "create" }));
  const lines = Array.from({ length: 100 }, (_, index) => `${index}\n`);
  const frames = lines.flatMap((line, index) => [
    request("write", { fd: 3, data: base64(line) }),
    ...index % 25 === 0 ? [request("sync", { fd: 3 })] : [],
  ]);
  for (const frame of [...frames, request("close", { fd: 3 })]) socket.send(frame);
  for (let count = 0; count <= frames.length; count++) assert.equal((await socket.next()).error, undefined);
  assert.equal(Deno.readTextFileSync(rig.inRoot("f")), lines.join(""));
});

test("JSON-RPC: a close in a pipeline never publishes around a write that was refused", async () => {
  await using rig = await Rig.start();
  Deno.writeTextFileSync(rig.inRoot("f"), "old");
  using socket = await RawSocket.connect((await rig.proxy()).url);
  const refusedWrites = [
    (fd: unknown) => request("write", { fd, data: "not base64!" }),
    (fd: unknown) => request("write", { fd, data: base64("x"), offset: -1 }),
    (fd: unknown) => request("truncate", { fd, size: "0" }),
    (fd: unknown) => ({ ...request("write", { fd, data: base64("x") }), jsonrpc: "1.0" }),
  ];
  for (const refused of refusedWrites) {
    const { fd } = (await socket.ask(request("open", { path: "f", mode: "write" }))).result!;
    const batch = [request("write", { fd, data: base64("new") }), refused(fd), request("close", { fd })];
    assert.deepEqual((await socket.ask<Answer[]>(batch)).map(({ error }) => error !== undefined), [false, true, true]);
    assert.equal(Deno.readTextFileSync(rig.inRoot("f")), "old");
  }
});
