import assert from "node:assert/strict";
import { dial } from "../../protocol/rpc/dial.ts";
import { SERVER_METHODS } from "../../protocol/server_methods.ts";
import { meshKeyring, originPath, usableAddress } from "../../proxy/mesh/membership.ts";
import { fails, until } from "../support/expect.ts";
import { Relay } from "../support/relay.ts";
import { Rig } from "../support/rig.ts";
import { test } from "../support/test.ts";
import { type Peer, Peers } from "./peers.ts";

const problemOf = (peer: Peer) =>
  until("it has failed", async () => (await peer.client.call("peers", {})).neighbours[0]?.problem);

Deno.test("without a mesh token, members are admitted only on loopback and where clients need no token", async () => {
  const [local, remote] = ["127.0.0.1:7441", "member.invalid:7441"];
  const tokens = [{ secret: "client" }];
  assert(meshKeyring({ peers: [local] })?.isOpen);
  assert.equal(meshKeyring({ tokens }), undefined);
  assert.equal(meshKeyring({ host: "0.0.0.0" }), undefined);
  for (
    const options of [{ peers: [remote] }, { advertise: remote }, { peers: [local], host: "0.0.0.0" }, {
      peers: [local],
      tokens,
    }]
  ) {
    assert.match((await fails(() => meshKeyring(options), "EINVAL")).message, /--mesh-token/);
    assert.equal(meshKeyring({ ...options, meshToken: "mesh" })?.grantFor("client"), undefined);
  }
});

Deno.test("an address is used only where it can mean the member that gave it", () => {
  const cases = [
    ["ws://127.0.0.1:1", "127.0.0.1", "ws://127.0.0.1:1"],
    ["ws://127.0.0.1:1", "192.0.2.7", undefined],
    ["ws://0.0.0.0:1", "::ffff:192.0.2.7", "ws://192.0.2.7:1"],
    ["wss://[::]:1", "2001:db8::7", "wss://[2001:db8::7]:1"],
    ["wss://member.invalid/larder/?query", "192.0.2.7", "wss://member.invalid/larder"],
    ["file:///a", "127.0.0.1", undefined],
    ["ws://name:secret@127.0.0.1:1", "127.0.0.1", undefined],
    ["nonsense", "127.0.0.1", undefined],
  ] as const;
  for (const [claimed, linkHost, expected] of cases) assert.equal(usableAddress(claimed, linkHost), expected);
});

test("the mesh token admits a member to read, and neither token stands in for the other", async () => {
  await using peers = await Peers.start("line", 1, { meshToken: "mesh", tokens: [{ secret: "client" }] });
  const [origin] = peers.all;
  await origin.client.put("a.txt", "kept");
  for (const meshToken of ["client", undefined]) {
    const outsider = await peers.add({ peers: [origin.url], meshToken });
    assert.match(await problemOf(outsider), /token/);
    assert.deepEqual(await outsider.holders("a.txt"), []);
  }
  await fails(dial(origin.url, { token: "mesh" }), "EACCES");
  const member = await dial(origin.url + originPath("p0"), { token: "mesh" });
  const store = member.remote(SERVER_METHODS);
  assert.equal((await store.call("store.lookup", { path: "a.txt", follow: true })).attributes?.size, 4);
  await fails(store.call("store.unlink", { path: "a.txt" }), "EACCES");
  member.close();
});

test("a proxy with tokens and no mesh token admits no member", async () => {
  await using rig = await Rig.start();
  await using peers = new Peers();
  const outsider = await peers.add({ peers: [(await rig.proxy({ tokens: [{ secret: "client" }] })).url] });
  assert.match(await problemOf(outsider), /admits no members without --mesh-token/);
});

test("two members that name each other are one neighbour, and a name can't be taken twice", async () => {
  await using peers = await Peers.start("line", 1);
  const [first] = peers.all;
  await using address = await Relay.start(first.url);
  const second = await peers.add({ peers: [address.url] });
  await first.stop();
  await first.start({ peers: [second.url] });
  address.retarget(first.url);
  const before = address.down.bytes;
  await until("both links are up", () => address.down.bytes > before);
  await first.hasNeighbours(1);
  await first.client.put("a.txt", "");
  assert.deepEqual(await second.holders("a.txt"), ["p0"]);
  assert.deepEqual((await second.client.call("peers", {})).neighbours.map(({ name }) => name), ["p0"]);

  assert.match(await problemOf(await peers.add({ name: "p0", peers: [first.url] })), /both members are named p0/);
  await peers.add({ name: "p0", peers: [second.url] });
  assert.match((await fails(second.client.get("a.txt", { origin: "p0" }), "EEXIST")).message, /2 peers are named p0/);
});

test("members reach a peer at the address that it advertises", async () => {
  await using peers = await Peers.start("line", 1);
  const [member] = peers.all;
  await using front = await Relay.start(member.url);
  const origin = await peers.add({ peers: [member.url], advertise: front.url });
  front.retarget(origin.url);
  await origin.client.put("a.txt", "through the front");
  assert.equal(await member.client.text("a.txt", { origin: "p1" }), "through the front");
  assert(front.down.bytes > 0);
});

test("a proxy can use a peer as its server, and the peer's page lists its neighbours", async () => {
  await using peers = await Peers.start("line", 2, { mode: "push", ttr: "never" });
  const [origin, member] = peers.all;
  await using rig = await Rig.start();
  const writer = await rig.client({ server: origin.url });
  for (const text of ["one", "two"]) {
    await writer.put("a.txt", text);
    await origin.holders("nothing");
    assert.equal(await member.client.text("a.txt", { origin: "p0" }), text);
  }
  assert.match(
    await (await fetch(origin.url.replace("ws", "http"))).text(),
    /Neighbours[^]*<bdi>p1<\/bdi>[^]*connected/,
  );
});
