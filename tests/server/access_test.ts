import assert from "node:assert/strict";
import { fails } from "../support/expect.ts";
import { test } from "../support/test.ts";
import { newId, type RawProxy, serviceRig } from "./service_rig.ts";

const tokens = [{ secret: "all" }, { secret: "reader", readOnly: true }, { secret: "limited", prefix: "mine" }];

async function accessRig() {
  const rig = await serviceRig({ tokens });
  const owner = await rig.connect("all");
  for (const path of ["mine", "theirs", "theirs/d"]) await owner.call("store.mkdir", { path });
  await owner.write("mine/f", "mine");
  const { version } = await owner.write("theirs/f", "secret");
  await owner.call("store.symlink", { path: "mine/out", target: "../theirs" });
  await owner.call("store.symlink", { path: "theirs/in", target: "../mine" });
  return { ...rig, owner, version };
}

function reads({ call }: RawProxy, { at, within }: { at: string; within?: string }) {
  return [`${at}/f`, `${at}/missing`].flatMap((path) => [
    () => call("store.lookup", { path, follow: true, within }),
    () => call("store.open", { path, within, first: 100 }),
    () => call("store.list", { path, within }),
    () => call("store.history", { path, within }),
  ]);
}

function writes({ call, write }: RawProxy, { at, within, version }: { at: string; within?: string; version: number }) {
  return [
    () => write(`${at}/f`, "x", { within }),
    () => call("store.open", { path: `${at}/new`, create: "missing", within }),
    () => call("store.open", { path: `${at}/f`, create: "new", within }),
    () => call("store.unlink", { path: `${at}/f`, within }),
    () => call("store.mkdir", { path: `${at}/new`, within }),
    () => call("store.rmdir", { path: `${at}/d`, within }),
    () => call("store.symlink", { path: `${at}/new`, target: "f", within }),
    () => call("store.setattr", { path: `${at}/f`, follow: true, permissions: 0, within }),
    () => call("store.rename", { from: `${at}/f`, to: "mine/taken", within }),
    () => call("store.rename", { from: "mine/f", to: `${at}/given`, within }),
    () => call("store.restore", { path: `${at}/f`, version, within }),
  ];
}

test("a prefix, the token's or the client's, holds for the path as asked and for where its links lead", async () => {
  await using rig = await accessRig();
  for (const [proxy, within] of [[await rig.connect("limited")], [rig.owner, "/mine/"]] as const) {
    for (const at of ["theirs", "mine/../theirs", "mine/out", "theirs/in", "mine2"]) {
      const scope = { at, within, version: rig.version };
      for (const attempt of [...reads(proxy, scope), ...writes(proxy, scope)]) await fails(attempt, "EACCES");
    }
    for (const attempt of reads(proxy, { at: "mine", within })) await attempt();
  }
  assert.equal(Deno.readTextFileSync(rig.root.join("theirs/f")), "secret");
});

test("a version outside the prefix can't be had by its number", async () => {
  await using rig = await accessRig();
  const { version } = rig;
  const { call, write } = await rig.connect("limited");
  const parts = [{ offset: 0, basis: version, from: 0, length: 6 }];
  await fails(call("store.read", { version, offset: 0, length: 6 }), "EACCES");
  await fails(call("store.pin", { version }), "EACCES");
  await fails(call("store.digest", { version }), "EACCES");
  await fails(call("store.blocks", { version, first: 0, count: 1 }), "EACCES");
  await fails(call("store.groups", { version, first: 0 }), "EACCES");
  await fails(call("store.chunks", { version, groups: [0] }), "EACCES");
  await fails(call("store.stage", { upload: newId(), size: 6, parts }), "EACCES");
  await fails(write("mine/copy", "secret", { parts }), "EACCES");
  await fails(call("store.open", { path: "mine/f", version, first: 6 }), "ENOENT");
  assert.deepEqual(await call("store.fetch", { versions: [version] }), { files: [] });
  const copies = ["theirs/f", "mine/out/f"].map((path) => ({ path, version }));
  assert.deepEqual(await call("store.validate", { copies }), { attributes: [null, null] });
});

test("a read-only token reads, and changes nothing", async () => {
  await using rig = await accessRig();
  const reader = await rig.connect("reader");
  for (const attempt of reads(reader, { at: "theirs" })) await attempt();
  for (const attempt of writes(reader, { at: "theirs", version: rig.version })) await fails(attempt, "EACCES");
  assert.equal((await reader.call("store.attach", { proxy: newId() })).readOnly, true);
});

test("facts leave out the directory above the prefix", async () => {
  await using rig = await serviceRig({ tokens });
  const { facts } = await (await rig.connect("limited")).call("store.mkdir", { path: "mine" });
  assert.deepEqual(facts.map(({ path }) => path), ["mine"]);
});
