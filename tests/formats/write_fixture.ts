// Stores a small root and cache as this release writes them. Run it once for each release that changes a format:
// deno run -A tests/formats/write_fixture.ts
import assert from "node:assert/strict";
import { basename, dirname } from "node:path";
import config from "../../deno.json" with { type: "json" };
import { fails } from "../support/expect.ts";
import { Rig } from "../support/rig.ts";
import { FIXTURES, type Manifest, tar } from "./fixture.ts";

await using rig = await Rig.start();
const proxy = await rig.proxy({ name: "fixture", timeout: 500 });
const client = await proxy.client();

await client.call("mkdir", { path: "año 1" });
const files = { "notes.txt": "third", "año 1/run.sh": "#!/bin/sh\n", "large": "0123456789".repeat(30_000), empty: "" };
const old = [];
for (const [path, text] of [["notes.txt", "first"], ["notes.txt", "second"], ["deleted.txt", "gone"]]) {
  old.push({ path, text, version: (await client.put(path, text)).version });
}
await client.call("unlink", { path: "deleted.txt" });
for (const [path, text] of Object.entries(files)) await client.put(path, text);
await client.call("setattr", { path: "año 1/run.sh", permissions: 0o750, mtime: 1_700_000_000_000 });
await client.call("symlink", { path: "link", target: "notes.txt" });

const current = [];
for (const [path, text] of Object.entries(files)) {
  const { version, permissions } = await client.call("stat", { path });
  current.push({ path, text, version, permissions });
}
const fd = await client.open("notes.txt", "write", { truncate: true });
await client.write(fd, "never sent");
await rig.stopServer();
await fails(client.call("close", { fd }), "EHOSTUNREACH");
await proxy.stop();

const manifest: Manifest = {
  current,
  old,
  links: { link: "notes.txt" },
  unsent: { path: "notes.txt", text: "never sent" },
};
const home = dirname(rig.root);
assert.equal(dirname(proxy.cacheDir), home);
Deno.renameSync(proxy.cacheDir, `${home}/cache`);
Deno.writeTextFileSync(`${home}/manifest.json`, JSON.stringify(manifest));
const parts = [basename(rig.root), "cache", "manifest.json"];
await tar("-czf", `${FIXTURES}${config.version}.tar.gz`, "--format=pax", "--numeric-owner", "-C", home, ...parts);
