import assert from "node:assert/strict";
import { z } from "zod";
import { CLIENT_METHODS } from "../../protocol/client_methods.ts";
import { errnoNumber, isErrno } from "../../protocol/errors.ts";
import { DISCOVERY_METHODS } from "../../protocol/rpc/discovery.ts";
import { HELLO_METHODS } from "../../protocol/rpc/listener.ts";
import type { Methods } from "../../protocol/rpc/methods.ts";
import { HOLDER_METHODS, SERVER_METHODS } from "../../protocol/server_methods.ts";
import { Rig } from "../support/rig.ts";
import { test } from "../support/test.ts";

const page = () => Deno.readTextFileSync(new URL("../../docs/protocol.md", import.meta.url));
const rows = () => page().match(/^\|.*/gm)!.map((row) => row.split("|").slice(1).map((cell) => cell.trim()));

/** The names of an object's fields, each with `?` if it is optional. */
function fieldsOf(schema: z.ZodType): string[] {
  const { properties = {}, required = [] } = z.toJSONSchema(schema, { io: "input" });
  return Object.keys(properties).map((name) => required.includes(name) ? name : `${name}?`);
}

test("docs/protocol.md gives every client method, with its parameters and results", () => {
  const methods: Methods = { ...CLIENT_METHODS, ...HELLO_METHODS };
  for (const [name, { params, result }] of Object.entries(methods)) {
    const row = rows().find(([first]) => first === `\`${name}\``);
    assert.ok(row, `${name} has no row`);
    const [documented, returned] = [row[1], row[2]].map((cell): string[] => cell.match(/\w+\??/g) ?? []);
    // The two ways to name what is opened are each required, but only one of them.
    const expected = fieldsOf(params).map((field) => name === "open" ? field.replace(/^(path|unsent)\?/, "$1") : field);
    assert.deepEqual(documented.filter((word) => word !== "or").sort(), expected.sort(), name);
    for (const field of fieldsOf(result)) assert.ok(returned.includes(field), `${name} returns ${field}`);
  }
});

test("docs/protocol.md names every other method, and no method or error that does not exist", () => {
  const named = new Set(rows().flatMap(([first]) => first.match(/(?<=`)(store|holder|rpc)\.\w+(?=`)/g) ?? []));
  assert.deepEqual(named, new Set(Object.keys({ ...SERVER_METHODS, ...HOLDER_METHODS, ...DISCOVERY_METHODS })));
  const errors = rows().filter(([first]) => /^E[A-Z]+$/.test(first));
  assert.ok(errors.length > 20);
  for (const [name, code] of errors) assert.equal(isErrno(name) && -errnoNumber(name), Number(code), name);
});

test("the exchange in docs/protocol.md is what a stock WebSocket gets", async () => {
  await using rig = await Rig.start();
  const socket = new WebSocket((await rig.proxy()).url);
  await new Promise((resolve) => socket.onopen = resolve);
  const parse = (json: string) => JSON.parse(json, (name, value) => name === "version" ? typeof value : value);
  const exchanges = [...page().matchAll(/^→ (.*)\n← (.*)/gm)];
  assert.equal(exchanges.length, 5);
  for (const [, request, answer] of exchanges) {
    socket.send(request);
    const { data } = await new Promise<MessageEvent>((resolve) => socket.onmessage = resolve);
    assert.deepEqual(parse(data), parse(answer));
  }
  socket.close();
});
