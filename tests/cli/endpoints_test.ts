import assert from "node:assert/strict";
import { z } from "zod";
import { CLIENT_METHODS } from "../../protocol/client_methods.ts";
import { dial } from "../../protocol/rpc/dial.ts";
import { DISCOVERY_METHODS } from "../../protocol/rpc/discovery.ts";
import { SERVER_METHODS } from "../../protocol/server_methods.ts";
import { fails } from "../support/expect.ts";
import { Rig } from "../support/rig.ts";
import { test } from "../support/test.ts";

async function get(url: string, path: string, authorization?: string) {
  const response = await fetch(url.replace("ws:", "http:") + path, { headers: authorization ? { authorization } : {} });
  return { status: response.status, text: await response.text() };
}

async function guardedRig() {
  const rig = await Rig.start({ tokens: [{ secret: "all" }] });
  const tokens = [{ secret: "all" }, { secret: "a:b", prefix: "mine", readOnly: true }];
  return { rig, proxy: await rig.proxy({ serverToken: "all", tokens }) };
}

test("/healthz needs no token, and /metrics and the status page do", async () => {
  const { rig, proxy } = await guardedRig();
  await using _ = rig;
  for (const url of [rig.server.url, proxy.url]) {
    assert.deepEqual(await get(url, "/healthz"), { status: 200, text: "ok\n" });
  }
  for (const [url, path] of [[rig.server.url, "/metrics"], [proxy.url, "/metrics"], [proxy.url, "/"]]) {
    const offers = [
      undefined,
      "Bearer wrong",
      "Basic !",
      `Basic ${btoa("all:")}`,
      "Bearer all",
      `Basic ${btoa(":all")}`,
    ];
    const answers = await Promise.all(offers.map((offer) => get(url, path, offer)));
    assert.deepEqual(answers.map(({ status }) => status), [401, 401, 401, 401, 200, 200]);
  }
});

test("metrics count what happened, and docs/operations.md names each", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy({ mode: "push" });
  const client = await proxy.client();
  await client.put("f", "12345");
  await client.get("f");
  const lines = ((await get(rig.server.url, "/metrics")).text + (await get(proxy.url, "/metrics")).text).split("\n");
  const expected = [
    'larder_server_requests_total{method="store.commit"} 1',
    "# TYPE larder_server_requests_total counter",
    "larder_server_proxies 1",
    "larder_cache_used_bytes 5",
    'larder_proxy_opens_total{result="hit"} 1',
    "larder_link_up 1",
  ];
  for (const line of expected) assert(lines.includes(line), line);
  const manual = Deno.readTextFileSync(new URL("../../docs/operations.md", import.meta.url));
  for (const line of lines.filter((line) => line.startsWith("# TYPE"))) {
    assert.match(manual, new RegExp(`\`${/larder_\w+/.exec(line)![0]}[\`{]`));
  }
});

test("the status page shows a limited token only its own files", async () => {
  const { rig, proxy } = await guardedRig();
  await using _ = rig;
  const client = await proxy.client("all");
  for (const folder of ["mine", "theirs"]) {
    await client.call("mkdir", { path: folder });
    await client.put(`${folder}/cached`, "text");
    await client.open(`${folder}/cached`);
  }
  const { text } = await get(proxy.url, "/", `Basic ${btoa("me:a:b")}`);
  assert(text.includes("mine/cached") && !text.includes("theirs"));
  assert((await get(proxy.url, "/", "Bearer all")).text.includes("theirs/cached"));
});

test("rpc.discover describes every method, to callers with a token", async () => {
  const { rig, proxy } = await guardedRig();
  await using _ = rig;
  const discover = async (url: string, token?: string) => {
    const connection = await dial(url, { token });
    return await connection.remote(DISCOVERY_METHODS).call("rpc.discover", {}).finally(() => connection.close());
  };
  await fails(discover(proxy.url), "EACCES");
  for (const [url, served] of [[rig.server.url, SERVER_METHODS], [proxy.url, CLIENT_METHODS]] as const) {
    const names = (await discover(url, "all")).methods.map(({ name }) => name);
    for (const name of ["hello", "rpc.discover", ...Object.keys(served)]) assert(names.includes(name), name);
  }
  const write = (await discover(proxy.url, "all")).methods.find(({ name }) => name === "write")!;
  const params = z.array(z.object({ name: z.string(), required: z.boolean(), schema: z.looseObject({}) }))
    .parse(write.params);
  assert.deepEqual(params.map(({ name, required, schema }) => [name, required, schema.type]), [
    ["fd", true, "integer"],
    ["data", true, "string"],
    ["offset", false, "integer"],
  ]);
});
