import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { checkDirectoryStore } from "../../server/store/directory/check.ts";
import { type Step, STEPS } from "../../server/store/directory/executor.ts";
import type { Store } from "../../server/store/store.ts";
import { test } from "../support/test.ts";
import { site } from "./site.ts";
import { put, stage, textAt, textsOf, versionAt, versionsOf } from "./store_calls.ts";

type Outcome = { happened: boolean; old: number; other: number };

async function crash(root: string, { change, step }: { change: string; step: Step }) {
  const script = fileURLToPath(import.meta.resolve("./crashing_store.ts"));
  const args = ["run", "-A", script, root, change, step];
  const { signal, stderr } = await new Deno.Command(Deno.execPath(), { args }).output();
  assert.equal(signal, "SIGKILL", new TextDecoder().decode(stderr));
}

/** Kills a real process before each step of a change, and has `verify` look at what the next start finds. */
function crashTest(change: string, verify: (store: Store, outcome: Outcome) => Promise<void>) {
  test(`a crash at any step of a ${change} leaves all of it or none`, async (context) => {
    for (const [index, step] of STEPS.entries()) {
      await context.step(step, async () => {
        await using s = await site();
        Deno.mkdirSync(s.host("d"));
        const [old, other] = [await put(s.store, "d/f", "old"), await put(s.store, "d/other", "other")];
        await s.stop();
        await crash(s.root, { change, step });
        await s.restart();
        assert.deepEqual([...Deno.readDirSync(s.store.stagingDir)], []);
        await verify(s.store, { happened: index > STEPS.indexOf("apply"), old, other });
        await s.stop();
        assert.deepEqual((await checkDirectoryStore(s.root, { repair: false })).problems, []);
      });
    }
  });
}

crashTest("commit", async (store, { happened, old, other }) => {
  assert.equal(await textAt(store, "d/f"), happened ? "new" : "old");
  const receipt = await store.committed("the-upload");
  assert.equal(receipt !== undefined, happened);
  assert.equal(await versionAt(store, "d/f"), receipt?.version ?? old);
  const { version, overwrote } = await store.commit("d/f", stage(store, "new", { upload: "the-upload" }));
  assert.ok(version > other);
  assert.equal(overwrote, old);
  assert.deepEqual(await versionsOf(store, "d/f"), [version, old]);
  assert.deepEqual(await textsOf(store, "d/f"), ["new", "old"]);
});

crashTest("unlink", async (store, { happened, old }) => {
  assert.equal(await versionAt(store, "d/f"), happened ? undefined : old);
  assert.deepEqual(await textsOf(store, "d/f"), ["old"]);
});

crashTest("rename", async (store, { happened, old, other }) => {
  assert.equal(await versionAt(store, "d/other"), happened ? undefined : other);
  assert.deepEqual(await versionsOf(store, "d/f"), happened ? [other, old] : [old]);
  assert.deepEqual(await textsOf(store, "d/f"), happened ? ["other", "old"] : ["old"]);
});

crashTest("move", async (store, { happened, old }) => {
  assert.deepEqual(
    [await versionAt(store, "d/f"), await versionAt(store, "e/f")],
    happened ? [undefined, old] : [old, undefined],
  );
});

test("a server starts although the path of an open intent can no longer be looked at", async () => {
  await using s = await site();
  Deno.mkdirSync(s.host("d"));
  const old = await put(s.store, "d/f", "old");
  await s.stop();
  await crash(s.root, { change: "commit", step: "apply" });
  Deno.renameSync(s.host("d"), s.host("e"));
  Deno.symlinkSync("d", s.host("d"));
  await s.restart();
  assert.equal(await textAt(s.store, "e/f"), "old");
  assert.equal(await s.store.committed("the-upload"), undefined);
  assert.deepEqual(await versionsOf(s.store, "d/f"), [old]);
});
