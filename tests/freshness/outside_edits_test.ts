import assert from "node:assert/strict";
import { errnoOf } from "../../protocol/errors.ts";
import { fails, until } from "../support/expect.ts";
import { Rig } from "../support/rig.ts";
import type { RpcClient } from "../support/rpc_client.ts";
import { test } from "../support/test.ts";
import { leased, LONG, names } from "./controls.ts";

/** A push proxy that trusts `d/f`, which holds "one". It asks nothing again, so only the server's watch can tell it. */
async function watchedRig() {
  const rig = await Rig.start({ lease: LONG });
  const reader = await rig.client({ mode: "push" });
  await leased(reader);
  await reader.call("mkdir", { path: "d" });
  const { version } = await reader.put("d/f", "one");
  return Object.assign(rig, { reader, version });
}

function reads(client: RpcClient, path: string, expected: string | undefined) {
  const text = () =>
    client.text(path).catch((error) => errnoOf(error) === "ENOENT" ? undefined : Promise.reject(error));
  return until(`${path} reads as ${expected}`, async () => await text() === expected);
}

test("a rewrite that keeps the size and the time reaches a push proxy as a new version", async () => {
  await using rig = await watchedRig();
  const { reader } = rig;
  await reader.call("setattr", { path: "d/f", mtime: 5_000 });
  Deno.writeTextFileSync(rig.inRoot("d/f"), "two");
  Deno.utimeSync(rig.inRoot("d/f"), 5, 5);
  await reads(reader, "d/f", "two");
  assert.ok((await reader.call("stat", { path: "d/f" })).version > rig.version);
});

test("a touch, a chmod or a rewrite with the same bytes changes the attributes alone", async () => {
  await using rig = await watchedRig();
  const { reader, version } = rig;
  const stat = () => reader.call("stat", { path: "d/f" });
  Deno.utimeSync(rig.inRoot("d/f"), 5, 5);
  await until("the time has changed", async () => (await stat()).mtime === 5_000);
  Deno.chmodSync(rig.inRoot("d/f"), 0o600);
  await until("the permissions have changed", async () => (await stat()).permissions === 0o600);
  Deno.writeTextFileSync(rig.inRoot("d/f"), "one");
  await until("the time has changed again", async () => (await stat()).mtime > 5_000);
  assert.equal((await stat()).version, version);
  assert.equal(await reader.text("d/f"), "one");
  assert.equal((await reader.call("stats", {})).misses, 0);
});

test("outside creations, saves by rename and deletions reach misses and listings", async () => {
  await using rig = await watchedRig();
  const { reader } = rig;
  await names(reader, "d");
  await fails(reader.open("new/deep/file"), "ENOENT");
  Deno.mkdirSync(rig.inRoot("new/deep"), { recursive: true });
  Deno.writeTextFileSync(rig.inRoot("new/deep/file"), "made");
  await reads(reader, "new/deep/file", "made");
  Deno.writeTextFileSync(rig.inRoot("new/deep/file"), "edited");
  await reads(reader, "new/deep/file", "edited");
  Deno.writeTextFileSync(rig.inRoot("d/.swap"), "saved");
  Deno.renameSync(rig.inRoot("d/.swap"), rig.inRoot("d/f"));
  await reads(reader, "d/f", "saved");
  await names(reader, "d");
  Deno.removeSync(rig.inRoot("d/f"));
  await until("it is not listed", async () => (await names(reader, "d")).length === 0);
  await reads(reader, "d/f", undefined);
});

test("a directory that is renamed, by either side, is still watched", async () => {
  await using rig = await watchedRig();
  const { reader } = rig;
  await fails(reader.open("e/f"), "ENOENT");
  Deno.renameSync(rig.inRoot("d"), rig.inRoot("e"));
  await reads(reader, "d/f", undefined);
  await reads(reader, "e/f", "one");
  Deno.writeTextFileSync(rig.inRoot("e/f"), "two");
  await reads(reader, "e/f", "two");
  await reader.call("rename", { from: "e", to: "g" });
  await reads(reader, "g/f", "two");
  Deno.writeTextFileSync(rig.inRoot("g/f"), "three");
  await reads(reader, "g/f", "three");
});

test("a link that is redirected from outside leads to its new target", async () => {
  await using rig = await watchedRig();
  const { reader } = rig;
  await reader.put("other", "other");
  await reader.call("symlink", { path: "link", target: "d/f" });
  await reader.get("link");
  Deno.removeSync(rig.inRoot("link"));
  Deno.symlinkSync("other", rig.inRoot("link"));
  await reads(reader, "link", "other");
});

test("check mode sees an outside edit at the very next open, and any mode one made while the server was down", async () => {
  await using rig = await watchedRig();
  const checker = await rig.client();
  for (let round = 100; round < 200; round++) {
    Deno.writeTextFileSync(rig.inRoot("d/f"), String(round));
    assert.equal(await checker.text("d/f"), String(round));
  }
  await reads(rig.reader, "d/f", "199");
  await rig.stopServer();
  Deno.writeTextFileSync(rig.inRoot("d/f"), "200");
  await rig.startServer();
  assert.equal(await rig.reader.text("d/f"), "200");
});
