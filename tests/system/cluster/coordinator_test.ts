import assert from "node:assert/strict";
import { errnoOf } from "../../../protocol/errors.ts";
import type { Change } from "../../../protocol/schemas.ts";
import type { Store } from "../../../server/store/store.ts";
import { fails, until } from "../../support/expect.ts";
import { Rig } from "../../support/rig.ts";
import { test } from "../../support/test.ts";
import { AUTHOR, Cluster, IMPATIENT, put, stage } from "./cluster.ts";

const LONG = 60_000;

/** Stands for a server's proxies. A change to a path in `stuck` isn't confirmed until `confirm`. */
function proxiesOf(store: Store, stuck: string[] = []) {
  const { promise, resolve } = Promise.withResolvers<void>();
  const heard: string[] = [];
  store.coordinator.listen(async ([{ path }]: Change[]) => {
    heard.push(path || "everything");
    if (stuck.includes(path)) await promise;
  });
  return { heard, confirm: resolve };
}

const announce = (store: Store, path: string) => store.coordinator.announce([{ path, tree: true }]);

async function write(store: Store, path: string) {
  await put(store, path, crypto.randomUUID());
  await announce(store, path);
}

function watched(work: Promise<unknown>) {
  const state = { isDone: false, done: work.then(() => void (state.isDone = true)) };
  return state;
}

test("while no server gives leases, a change leaves no notice", async () => {
  await using cluster = await Cluster.create();
  const [writer, other] = [await cluster.open(), await cluster.open()];
  const { heard } = proxiesOf(other, ["a"]);
  await write(writer, "a");
  await other.coordinator.cover(LONG);
  await other.coordinator.uncover();
  await write(writer, "a");
  assert.deepEqual([heard, await cluster.count("notices")], [["everything"], 0]);
});

test("a change waits for the other server's proxies, and delays no change to another file", async () => {
  await using cluster = await Cluster.create();
  const [writer, other] = [await cluster.open(), await cluster.open()];
  const { heard, confirm } = proxiesOf(other, ["slow"]);
  await other.coordinator.cover(LONG);
  const slow = watched(write(writer, "slow"));
  await until("it is heard", () => heard.includes("slow"));
  await write(writer, "quick");
  assert.deepEqual([heard, slow.isDone], [["everything", "slow", "quick"], false]);
  confirm();
  await slow.done;
});

test("a change that commits after a later one is still passed on", async () => {
  await using cluster = await Cluster.create();
  const [writer, other] = [await cluster.open(), await cluster.open()];
  await Promise.all([write(writer, "first"), write(writer, "second")]);
  const { heard } = proxiesOf(other);
  await other.coordinator.cover(LONG);
  const held = await cluster.holdNextCommit();
  const first = write(writer, "first");
  await held.reached();
  await write(writer, "second");
  await held.release();
  await first;
  assert.deepEqual(heard, ["everything", "second", "first"]);
});

test("a first lease waits for a change that is under way and will leave no notice", async () => {
  await using cluster = await Cluster.create();
  const [writer, other] = [await cluster.open(), await cluster.open()];
  const held = await cluster.holdNextCommit();
  const writing = write(writer, "a");
  await held.reached();
  const covering = watched(other.coordinator.cover(LONG));
  await cluster.waiters(2);
  assert.equal(covering.isDone, false);
  await held.release();
  await Promise.all([writing, covering.done]);
});

test("a change whose server vanishes as it commits is passed on, and its repeat waits for that", async () => {
  await using cluster = await Cluster.create();
  const { store: lost, relay } = await cluster.openBehindRelay({ limits: IMPATIENT });
  const [second, other] = [await cluster.open(), await cluster.open()];
  const { heard, confirm } = proxiesOf(other, ["a"]);
  const own = proxiesOf(lost);
  await Promise.all([other.coordinator.cover(LONG), lost.coordinator.cover(LONG)]);
  const held = await cluster.holdNextCommit();
  const commit = stage(lost, "in doubt");
  const failing = fails(lost.commit("a", commit), "EHOSTUNREACH");
  await held.reached();
  relay.refusing = true;
  relay.cut();
  await failing;
  await held.release();
  await until("it is heard", () => heard.includes("a"));

  relay.restore();
  await lost.coordinator.cover(1_000);
  assert.deepEqual(own.heard, ["everything", "everything"]);
  assert.ok(await second.committed(commit.upload));
  const repeat = watched(announce(second, "a"));
  await write(second, "b");
  assert.equal(repeat.isDone, false);
  confirm();
  await repeat.done;
});

test("a server that is cut off gives no lease, is waited out once, and invalidates everything on its return", async () => {
  await using cluster = await Cluster.create();
  const writer = await cluster.open();
  const { store: cut, relay } = await cluster.openBehindRelay({ limits: IMPATIENT });
  const { heard } = proxiesOf(cut);
  const asked = performance.now();
  await cut.coordinator.cover(800);
  relay.refusing = true;
  relay.cut();
  await write(writer, "a");
  assert.ok(performance.now() - asked >= 800, "the writer did not wait for the lease");
  await fails(cut.coordinator.cover(800), "EHOSTUNREACH");

  const notices = await cluster.count("notices");
  await writer.mkdir("d", AUTHOR);
  assert.deepEqual([await cluster.count("lessors"), await cluster.count("notices") <= notices], [0, true]);
  relay.restore();
  await cut.coordinator.cover(LONG);
  assert.equal(heard.filter((what) => what === "everything").length, 2);
  await write(writer, "b");
  assert.equal(heard.at(-1), "b");
});

test("a server that is behind with its notices gets no more cover, so that writers get past it", async () => {
  await using cluster = await Cluster.create();
  const [writer, behind] = [await cluster.open(), await cluster.open()];
  const { confirm } = proxiesOf(behind, ["a"]);
  await behind.coordinator.cover(2_000);
  const writing = write(writer, "a");
  const refusal = await until("cover is refused", () => behind.coordinator.cover(500).catch((error) => error));
  assert.equal(errnoOf(refusal), "EAGAIN");
  await writing;
  confirm();
});

test("a close through a redirected link waits for another server's proxy that knows the old target", async () => {
  await using cluster = await Cluster.create();
  await using rig = await Rig.start({ ...cluster.options, lease: 2_000 });
  const writer = await cluster.open();
  for (const name of ["old", "new"]) {
    await writer.mkdir(name, AUTHOR);
    await put(writer, `${name}/a`, name);
    await writer.symlink(`to-${name}`, { ...AUTHOR, target: name });
  }
  const proxy = await rig.proxy({ mode: "push" });
  const reader = await proxy.client();
  const read = () => reader.text("to-old/a");
  await until("the proxy trusts its copy", async () => await reader.requestsDuring(read) === 0);

  proxy.relay.silence();
  await writer.rename("to-new", "to-old", AUTHOR);
  await put(writer, "to-old/a", "latest");
  await announce(writer, "new/a");
  const reading = read();
  await reader.call("stats", {});
  proxy.relay.restore();
  assert.equal(await reading, "latest");
});
