import assert from "node:assert/strict";
import { Proxy } from "../../proxy/proxy.ts";
import { listenProxy } from "../../proxy/start.ts";
import { fails } from "../support/expect.ts";
import { run } from "../support/process.ts";
import { Rig } from "../support/rig.ts";
import { RpcClient } from "../support/rpc_client.ts";
import { scratch } from "../support/scratch.ts";
import { test } from "../support/test.ts";

const MARKUP = `<img src=x onerror="document.title='owned'">&amp;`;
const AS_TEXT = `&lt;img src=x onerror="document.title='owned'"&gt;&amp;amp;`;

/** The page as Chromium has built it. It can resolve no name, so it reaches nothing but the test's own listener. */
async function domOf(url: string) {
  using profile = scratch();
  const flags = ["--headless", "--no-sandbox", "--disable-background-networking", "--no-proxy-server", "--dump-dom"];
  const isolation = [`--user-data-dir=${profile.path}`, "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"];
  const { code, stdout, stderr } = await run([...flags, ...isolation, url], { program: ["chromium"] });
  assert.equal(code, 0, stderr);
  return stdout;
}

test("a browser with the token sees the proxy's state, with every name as text", async () => {
  await using rig = await Rig.start();
  using cache = scratch();
  await using proxy = await Proxy.open({ server: rig.server.url, cacheDir: cache.path, cacheSize: 1000, mode: "push" });
  await using stack = new AsyncDisposableStack();
  const listener = listenProxy(proxy, { tokens: [{ secret: "t" }], meshToken: "m" });
  stack.defer(() => listener.close());
  const neighbour = await rig.client({ name: `peer ${MARKUP}`, peers: [listener.url], meshToken: "m" });
  await neighbour.call("find", { pattern: "anything" });
  using client = await RpcClient.connect(listener.url, "t");
  await client.put(`copy ${MARKUP}`, "x".repeat(249));
  await client.get(`copy ${MARKUP}`);
  await client.open("open\n\u202e", "create", { deferred: true });
  const fd = await client.open(`unsent ${MARKUP}`, "create", { deferred: true });
  await client.write(fd, "x");
  await fails(client.call("close", { fd, ifVersion: 1 }), "ESTALE");

  const dom = await domOf(listener.url.replace("ws://", "http://me:t@"));
  const sections = Object.fromEntries(dom.split("<h2>").slice(1).map((text) => text.split("</h2>")).reverse());
  const expected = {
    "Server": "Connected",
    "Mode": "Lease held",
    "Hit rate": "1 of 1 open",
    "Saved": "249 B",
    "Cache": "250 B of 1000 B (25%)",
    "Largest copies": `<bdi>copy ${AS_TEXT}</bdi>`,
    "Open files": String.raw`<bdi>open\u000a\u202e</bdi>`,
    "Unsent files": `<bdi>unsent ${AS_TEXT}</bdi>`,
    "Neighbours": `<bdi>peer ${AS_TEXT}</bdi>`,
    "Bytes saved": "<polygon",
  };
  for (const [title, text] of Object.entries(expected)) {
    assert(sections[title]?.includes(text), sections[title] ?? `no ${title}`);
  }
  assert.match(dom, /<title>Larder proxy<\/title>/);
  assert.doesNotMatch(dom, /<(img|script)|href="(?!data:)/);
});
