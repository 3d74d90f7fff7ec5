import assert from "node:assert/strict";
import { KiB } from "../../protocol/limits.ts";
import { randomBytes } from "../support/data.ts";
import { fails, sameBytes, until } from "../support/expect.ts";
import { MODES, Rig } from "../support/rig.ts";
import type { RpcClient } from "../support/rpc_client.ts";
import { test } from "../support/test.ts";
import { LONG } from "./controls.ts";

async function versionsOf(client: RpcClient, path: string) {
  return (await client.call("history", { path })).versions.map(({ version }) => version);
}

for (const mode of MODES) {
  test(`${mode}: of two who edit one version the last wins, is told, and can bring the other's back`, async () => {
    await using rig = await Rig.start({ lease: LONG, ttr: 0 });
    const [ann, bob] = [await rig.client({ mode, name: "ann" }), await rig.client({ mode, name: "bob" })];
    const base = await ann.put("f", "base");
    const fd = await bob.open("f", "write", { truncate: true });
    const lost = await ann.put("f", "ann's");
    assert.equal(lost.overwrote, undefined);
    await bob.write(fd, "bob's");
    const won = await bob.call("close", { fd });
    assert.equal(won.overwrote, lost.version);

    const { versions } = await ann.call("history", { path: "f" });
    assert.deepEqual(
      versions.map(({ version, size, by }) => [version, size, by.split(" ")[0]]),
      [[won.version, 5, "bob"], [lost.version, 5, "ann"], [base.version, 4, "ann"]],
    );
    assert.equal(await bob.text("f", { version: lost.version }), "ann's");
    assert.deepEqual([await ann.text("f"), await bob.text("f")], ["bob's", "bob's"]);
    const restored = await bob.call("restore", { path: "f", version: lost.version });
    assert.ok(restored.version > won.version);
    assert.deepEqual([await ann.text("f"), await bob.text("f")], ["ann's", "ann's"]);
    assert.equal(await ann.text("f", { version: won.version }), "bob's");
  });

  test(`${mode}: a file that was deleted, or renamed over, comes back after a restart`, async () => {
    await using rig = await Rig.start({ lease: LONG, ttr: 0 });
    const [ann, bob] = [await rig.client({ mode }), await rig.client({ mode })];
    const content = randomBytes(600 * KiB);
    const [deleted, replaced] = [await ann.put("deleted", content), await ann.put("replaced", "old")];
    await ann.put("temporary", "new");
    await ann.call("rename", { from: "temporary", to: "replaced" });
    await ann.call("unlink", { path: "deleted" });
    await rig.restartServer();
    await fails(ann.open("deleted"), "ENOENT");
    assert.equal(await bob.text("replaced", { version: replaced.version }), "old");
    sameBytes(await bob.get("deleted", { version: deleted.version }), content);
    await fails(bob.open("deleted"), "ENOENT");
    await bob.call("restore", { path: "deleted", version: deleted.version });
    sameBytes(await ann.get("deleted"), content);
  });
}

test("an old version is read-only, and belongs to its own path", async () => {
  await using rig = await Rig.start();
  const client = await rig.client();
  const { version } = await client.put("f", "one");
  await client.put("f", "two");
  await client.put("g", "other");
  await fails(client.open("f", "write", { version }), "EINVAL");
  await fails(client.open("g", "read", { version }), "ENOENT");
  await fails(client.call("restore", { path: "g", version }), "ENOENT");
  assert.equal(await client.text("g"), "other");
});

test("history keeps the newest versions that fit its size", async () => {
  await using rig = await Rig.start({ historySize: 250 * KiB });
  const client = await rig.client();
  const versions: number[] = [];
  for (let seed = 0; seed < 6; seed++) versions.unshift((await client.put("f", randomBytes(100 * KiB, seed))).version);
  await until("it is trimmed", async () => (await versionsOf(client, "f")).length === 3);
  assert.deepEqual(await versionsOf(client, "f"), versions.slice(0, 3));
  await fails(client.open("f", "read", { version: versions[3] }), "ENOENT");
});

test("history drops versions past its age, and never the current one", async () => {
  await using rig = await Rig.start();
  const client = await rig.client();
  await client.put("f", "one");
  const { version } = await client.put("f", "two");
  await rig.restartServer({ historyAge: 1 });
  await until("it is trimmed", async () => (await versionsOf(client, "f")).length === 1);
  assert.deepEqual(await versionsOf(client, "f"), [version]);
});

test("an outside edit in place loses the bytes that it overwrites, and is itself kept when replaced", async () => {
  await using rig = await Rig.start();
  const client = await rig.client();
  const [kept, lost] = [await client.put("f", "one"), await client.put("f", "two")];
  const fd = await client.open("f", "write");
  Deno.writeTextFileSync(rig.inRoot("f"), "outside");
  await client.write(fd, "TWO");
  const { version, overwrote } = await client.call("close", { fd });
  assert.deepEqual(await versionsOf(client, "f"), [version, overwrote, kept.version]);
  assert.equal(await client.text("f", { version: overwrote }), "outside");
  await fails(client.open("f", "read", { version: lost.version }), "ENOENT");
});
