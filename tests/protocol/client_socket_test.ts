import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { createHash } from "node:crypto";
import { z } from "zod";
import { MiB } from "../../protocol/limits.ts";
import { dial } from "../../protocol/rpc/dial.ts";
import { Inflow } from "../../protocol/rpc/inflow.ts";
import { bytes } from "../../protocol/schemas.ts";
import { decode, randomBytes } from "../support/data.ts";
import { fails, sameBytes } from "../support/expect.ts";
import { test } from "../support/test.ts";

const payload = z.object({ text: z.string(), data: bytes.optional() });
const ECHO = { echo: { summary: "Returns its parameters.", params: payload, result: payload } };

/** A listener on loopback whose one connection the test plays by hand. */
function listenByHand() {
  const listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  const accepted = listener.accept().then(async (conn) => {
    const inflow = new Inflow(conn);
    const [, key] = /^Sec-WebSocket-Key: (\S+)/m.exec(decode((await inflow.takeThrough("\r\n\r\n", MiB))!))!;
    const accept = createHash("sha1").update(`${key}258EAFA5-E914-47DA-95CA-C5AB0DC85B11`).digest("base64");
    const upgrade = Buffer.from(`HTTP/1.1 101 OK\r\nsec-websocket-accept: ${accept}\r\n\r\n`);
    return { conn, inflow, upgrade };
  });
  return { url: `ws://127.0.0.1:${listener.addr.port}`, accepted, [Symbol.dispose]: () => listener.close() };
}

const frame = (first: number, body: string | Uint8Array) => Buffer.from([first, body.length, ...Buffer.from(body)]);

test("messages of every length class cross to Deno's own WebSocket and back, as text and as bytes", async () => {
  await using http = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, (request) => {
    const { socket, response } = Deno.upgradeWebSocket(request);
    socket.binaryType = "arraybuffer";
    socket.onmessage = ({ data }) => socket.send(data);
    return response;
  });
  // Each request comes back as a request, and then its answer as an answer.
  const connection = await dial(`127.0.0.1:${http.addr.port}`);
  connection.serve(ECHO, { echo: (params) => params });
  const around = (length: number) => Array.from({ length: 100 }, (_, less) => length - less);
  for (const binary of [false, true]) {
    connection.binary = binary;
    await Promise.all([...around(126), ...around(65_536), 3 * MiB, 0].map(async (length) => {
      const sent = binary ? { text: "", data: randomBytes(length, length) } : { text: `é${"x".repeat(length)}` };
      const { text, data } = await connection.remote(ECHO).call("echo", sent);
      assert.ok(text === sent.text, `the text of ${length} differs`);
      if (sent.data) sameBytes(data!, sent.data);
    }));
  }
  connection.close();
});

test("a message may come in fragments, byte by byte, with a ping among them", async () => {
  using listener = listenByHand();
  const dialling = dial(listener.url);
  const { conn, inflow, upgrade } = await listener.accepted;
  using _conn = conn;
  const request = Buffer.from('{"jsonrpc":"2.0","method":"echo","params":{"text":"añb"}}');
  const cut = request.indexOf("ñ") + 1;
  await conn.write(Buffer.concat([upgrade, frame(0x01, request.subarray(0, cut))]));
  const connection = await dialling;
  const heard = Promise.withResolvers<string>();
  connection.serve(ECHO, { echo: (params) => (heard.resolve(params.text), params) });
  conn.setNoDelay(true);
  for (const byte of Buffer.concat([frame(0x89, "ping"), frame(0x00, ""), frame(0x80, request.subarray(cut))])) {
    await conn.write(Uint8Array.of(byte));
  }
  assert.equal(await heard.promise, "añb");
  const pong = await inflow.take(10);
  assert.deepEqual([pong[0], pong[1]], [0x8a, 0x84]);
  assert.equal(decode(pong.subarray(6).map((byte, at) => byte ^ pong[2 + at])), "ping");
  await conn.write(frame(0x88, Buffer.from("\x03\xe8time to go", "latin1")));
  assert.equal(await connection.closed, "time to go");
});

test("a frame that breaks the protocol ends the connection, and one too large is not waited for", async () => {
  const huge = Buffer.from([0x82, 127, 0, 0, 1, 0, 0, 0, 0, 0]);
  const masked = Buffer.from([0x81, 0x80, 0, 0, 0, 0]);
  const nested = Buffer.concat([frame(0x01, "["), frame(0x81, "]")]);
  const notUtf8 = frame(0x81, Uint8Array.of(0xff));
  for (const broken of [huge, masked, nested, notUtf8, frame(0x80, "x"), frame(0xc1, "x"), frame(0x83, "x")]) {
    using listener = listenByHand();
    const dialling = dial(listener.url);
    const { conn, upgrade } = await listener.accepted;
    using _conn = conn;
    await conn.write(Buffer.concat([upgrade, broken]));
    assert.equal(await (await dialling).closed, "the connection was lost");
  }
});

test("a listener that is no WebSocket, or is silent, is named as such and let go", async () => {
  const answers = [
    ["HTTP/1.1 404 Not Found\r\n\r\n", /answers HTTP 404/],
    ["HTTP/1.1 101 OK\r\nsec-websocket-accept: wrong\r\n\r\n", /not a WebSocket/],
    ["x".repeat(32 * 1024), /not a WebSocket/],
    ["", /no answer in 500ms/],
  ] as const;
  for (const [answer, cause] of answers) {
    using listener = listenByHand();
    const failing = fails(dial(listener.url, { timeout: answer ? 30_000 : 500 }), "EHOSTUNREACH");
    const { conn } = await listener.accepted;
    using _conn = conn;
    if (answer) await conn.write(Buffer.from(answer));
    assert.match((await failing).message, cause);
    assert.equal(await conn.read(new Uint8Array(1)), null);
  }
});
