import assert from "node:assert/strict";
import { LarderError } from "../../protocol/errors.ts";
import { fails, until } from "../support/expect.ts";
import { permitted, test } from "../support/test.ts";
import { gate, newId, serviceRig, watch } from "./service_rig.ts";

const tree = (path: string) => ({ path, tree: true });
const never = () => new Promise<void>(() => {});

async function pushRig(options?: Parameters<typeof serviceRig>[0]) {
  const rig = await serviceRig(options);
  const [writer, holder] = [await rig.connect(), await rig.connect()];
  await writer.call("store.mkdir", { path: "d" });
  await writer.write("d/f", "one");
  await until("a lease is given", async () => (await holder.renew()).lease);
  return { ...rig, writer, holder };
}

test("every writer waits until the holder confirms, and then the hold is gone", async () => {
  await using rig = await pushRig();
  const { writer, holder } = rig;
  await holder.hold("d/f");
  const slow = gate();
  holder.beforeConfirming = slow.pass;
  const writes = [watch(writer.write("d/f", "two"))];
  await slow.reached;
  writes.push(watch(writer.write("d/f", "three")));
  await until("the second is sent", () => rig.service.stats().invalidations === 2);
  await writer.settle();
  assert(writes.every(({ settled }) => !settled));
  slow.open();
  await Promise.all(writes.map(({ promise }) => promise));
  await writer.write("d/f", "four");
  assert.deepEqual(holder.heard(), [[tree("d/f")], [tree("d/f")]]);
});

test("a write below a name that was just replaced waits for a holder that still knows the old name", async () => {
  for (const from of ["top", "link"]) {
    await using rig = await pushRig();
    const { writer, holder } = rig;
    for (const path of ["top", "top/a", "top/a/b"]) await writer.call("store.mkdir", { path });
    await writer.call("store.symlink", { path: "link", target: "top" });
    // A mount looks a path up name by name, so this alone tells it that there is no new/a/b/f.
    await holder.call("store.list", { path: "", hold: true });
    const slow = gate();
    holder.beforeConfirming = slow.pass;
    const rename = writer.call("store.rename", { from, to: "new" });
    await slow.reached;
    const announced = gate();
    rig.store.coordinator.announce = () => Promise.resolve(void announced.pass());
    const write = watch(writer.write("new/a/b/f", "below"));
    await announced.reached;
    await writer.call("store.setattr", { path: "d/f", follow: true, permissions: 0o600 });
    await writer.settle();
    const wasEarly = write.settled;
    slow.open();
    await Promise.all([rename, write.promise]);
    assert(!wasEarly, `the write was acknowledged before the rename of ${from} was confirmed`);
  }
});

test("a hold made again before the confirmation stays", async () => {
  await using rig = await pushRig();
  const { writer, holder } = rig;
  await holder.hold("d/f");
  holder.beforeConfirming = async () => void await holder.hold("d/f");
  await writer.write("d/f", "two");
  await writer.write("d/f", "three");
  assert.equal(holder.heard().length, 2);
});

test("a change between the store's read and the answer is invalidated, also through a link", async () => {
  for (const asked of ["d/f", "link/f"]) {
    await using rig = await pushRig();
    const { writer, holder, store } = rig;
    await writer.call("store.symlink", { path: "link", target: "d" });
    const lookup = store.lookup.bind(store);
    const afterRead = gate();
    store.lookup = async (...args) => {
      store.lookup = lookup;
      const found = await lookup(...args);
      await afterRead.pass();
      return found;
    };
    const answer = holder.hold(asked);
    await afterRead.reached;
    const { version } = await writer.write("d/f", "two");
    afterRead.open();
    if (asked === "d/f") assert.deepEqual(holder.heard(), [[tree("d/f")]]);
    else assert.equal((await answer).attributes?.version, version);
    await answer;
  }
});

test("misses, listings, links and ancestors are all invalidated", async () => {
  await using rig = await pushRig();
  const { writer, holder } = rig;
  await holder.hold("x/y/z");
  await writer.call("store.mkdir", { path: "x" });
  assert.deepEqual(holder.heard(), [[tree("x")]]);

  await holder.call("store.list", { path: "", descend: 100, hold: true });
  await writer.call("store.setattr", { path: "d/f", follow: true, permissions: 0o600 });
  assert.deepEqual(holder.heard(), [[{ path: "d/f", tree: false }]]);

  await writer.call("store.symlink", { path: "x/link", target: "../d" });
  await writer.call("store.symlink", { path: "outer", target: "x/link" });
  await holder.hold("outer/f");
  holder.heard();
  await writer.call("store.unlink", { path: "x/link" });
  assert.deepEqual(holder.heard().flat()[0], tree("x/link"));

  await writer.call("store.rename", { from: "d", to: "e" });
  assert.deepEqual(holder.heard().flat()[0], tree("d"));
});

test("the author hears nothing, keeps its holds, and holds its facts where links led", async () => {
  await using rig = await pushRig();
  const { writer, holder } = rig;
  await writer.call("store.symlink", { path: "link", target: "d" });
  await holder.hold("d/f");
  await holder.write("d/f", "mine");
  const { facts } = await holder.write("link/g", "new", { hold: true });
  assert.deepEqual(facts.map(({ path }) => path), ["d/g", "d"]);
  assert.deepEqual(holder.heard(), []);
  await writer.write("d/g", "theirs");
  await writer.write("d/f", "theirs");
  assert.deepEqual(holder.heard(), [[tree("d/g"), { path: "d", tree: false }], [tree("d/f")]]);
});

test("validate holds only the copies that are unchanged", async () => {
  await using rig = await pushRig();
  const { writer, holder } = rig;
  const [same, moved] = [await writer.write("same", "1"), await writer.write("moved", "1")];
  const now = await writer.write("moved", "2");
  await writer.call("store.symlink", { path: "link", target: "d" });
  const others = ["gone", "link/f", "../out"].map((path) => ({ path, version: 1 }));
  const copies = [{ path: "same", version: same.version }, { path: "moved", version: moved.version }, ...others];
  const { attributes } = await holder.call("store.validate", { copies, hold: true });
  assert.deepEqual(attributes.map((each) => each?.version ?? null), [same.version, now.version, null, null, null]);
  for (const path of ["same", "moved", "gone"]) await writer.write(path, "3");
  assert.deepEqual(holder.heard(), [[tree("same")]]);
});

test("a proxy that renews but never confirms delays a writer once, and gets no lease until it does", async () => {
  await using rig = await pushRig({ lease: 500 });
  const { writer, holder } = rig;
  await holder.hold("d/f");
  const stuck = gate();
  holder.beforeConfirming = stuck.pass;
  const { epoch } = await holder.renew();
  const write = watch(writer.write("d/f", "two"));
  await stuck.reached;
  const sent = performance.now();
  await until("the writer is let go", async () => {
    const asked = performance.now();
    const { lease } = await holder.renew();
    assert(lease === 0 || asked + lease <= sent + 500);
    return write.settled;
  });
  assert.deepEqual(await holder.renew(), { lease: 0, epoch: epoch + 1 });
  await holder.hold("d/f");
  await writer.write("d/f", "three");
  assert.equal(holder.heard().length, 1);
  assert.equal(rig.service.stats().leasesWaitedOut, 1);
  stuck.open();
  await until("it has a lease again", async () => (await holder.renew()).lease === 500);
});

test("a proxy that refuses an invalidation is disconnected, so that it can start afresh", async () => {
  await using rig = await pushRig({ lease: 500 });
  await rig.holder.hold("d/f");
  rig.holder.beforeConfirming = () => Promise.reject(new LarderError("EAGAIN"));
  const asked = performance.now();
  const { lease } = await rig.holder.renew();
  await rig.writer.write("d/f", "two");
  assert(performance.now() >= asked + lease);
  await fails(rig.holder.renew(), "EHOSTUNREACH");
});

test("a dropped connection's lease is waited out", async () => {
  await using rig = await pushRig({ lease: 500 });
  await rig.holder.hold("d/f");
  const asked = performance.now();
  const { lease } = await rig.holder.renew();
  rig.holder.connection.close();
  await rig.writer.write("d/f", "two");
  assert(lease > 0 && performance.now() >= asked + lease);
});

test("giving a lease up, or attaching again with the same token, lets a writer go at once", async () => {
  await using rig = await serviceRig({ tokens: [{ secret: "a" }, { secret: "b" }] });
  const writer = await rig.connect("a");
  for (const end of ["give up", "attach"]) {
    const [holder, proxy] = [await rig.connect("a"), newId()];
    await holder.call("store.attach", { proxy });
    await until("a lease is given", async () => (await holder.renew()).lease);
    await holder.hold("f");
    holder.beforeConfirming = never;
    const write = watch(writer.write("f", end));
    await until("it is sent", () => holder.heard().length);
    await (await rig.connect("b")).call("store.attach", { proxy });
    await writer.settle();
    assert(!write.settled && holder.connection.isOpen);
    if (end === "give up") await holder.call("store.heartbeat", { lease: false });
    else await Promise.all([(await rig.connect("a")).call("store.attach", { proxy }), holder.connection.closed]);
    await write.promise;
  }
  assert.equal(rig.service.stats().leasesWaitedOut, 0);
});

test("an attach that comes late, on a connection that the proxy has given up, ends no later lease", async () => {
  await using rig = await serviceRig();
  const [writer, abandoned, holder] = [await rig.connect(), await rig.connect(), await rig.connect()];
  const proxy = newId();
  await holder.call("store.attach", { proxy });
  await until("a lease is given", async () => (await holder.renew()).lease);
  await holder.hold("f");
  await abandoned.call("store.attach", { proxy });
  await writer.write("f", "new");
  assert.deepEqual(holder.heard(), [[tree("f")]]);
});

test("no lease is given while cover fails or hangs, or once it was given up meanwhile", async () => {
  await using rig = await serviceRig();
  const holder = await rig.connect();
  const slow = gate();
  for (const cover of [() => Promise.reject(new Error("down")), never]) {
    rig.store.coordinator.cover = cover;
    assert.equal((await holder.renew()).lease, 0);
  }
  rig.store.coordinator.cover = slow.pass;
  const asked = holder.renew();
  await holder.call("store.heartbeat", { lease: false });
  slow.open();
  assert.equal((await asked).lease, 0);
});

test("the coordinator is uncovered when the last lease ends", async () => {
  await using rig = await pushRig({ lease: 200 });
  await rig.holder.renew();
  let leasesThen: number | undefined;
  rig.store.coordinator.uncover = () => Promise.resolve(void (leasesThen = rig.service.stats().leases));
  await until("it is uncovered", () => leasesThen !== undefined);
  assert.equal(leasesThen, 0);
});

test("a change waits for announce, and one that may have taken effect invalidates everyone", async () => {
  await using rig = await pushRig();
  const { writer, holder, store } = rig;
  const elsewhere = gate();
  store.coordinator.announce = elsewhere.pass;
  const write = watch(writer.write("d/f", "two"));
  await elsewhere.reached;
  await writer.settle();
  assert(!write.settled);
  elsewhere.open();
  await write.promise;

  const unlink = store.unlink.bind(store);
  store.unlink = (...args) => unlink(...args).then(() => Promise.reject(new LarderError("EIO")));
  await writer.renew();
  await Promise.all([writer.hold("d/f"), holder.hold("d/f")]);
  await fails(writer.call("store.unlink", { path: "d/f" }), "EIO");
  assert.deepEqual([writer.heard(), holder.heard()], [[[tree("d/f")]], [[tree("d/f")]]]);
});

test("changes made elsewhere reach holders, widened to their grant", async () => {
  await using rig = await serviceRig({ tokens: [{ secret: "s", prefix: "top/mine" }] });
  const holder = await rig.connect("s");
  await until("a lease is given", async () => (await holder.renew()).lease);
  await holder.hold("top/mine/f");
  await rig.changedElsewhere([tree("top"), tree("secret")]);
  assert.deepEqual(holder.heard(), [[tree("top/mine")]]);
});

test("a stop answers the commit under way, refuses new work, and recalls the leases", async () => {
  await using rig = await pushRig();
  const { writer, holder, store } = rig;
  await holder.hold("other");
  const [commit, slow] = [store.commit.bind(store), gate()];
  store.commit = (...args) => slow.pass().then(() => commit(...args));
  let uncovered = false;
  store.coordinator.uncover = () => Promise.resolve(void (uncovered = true));
  const write = writer.write("d/f", "last");
  await slow.reached;
  const closed = rig.service.close();
  await fails(writer.write("late", "x"), "EHOSTUNREACH");
  await writer.settle();
  slow.open();
  await Promise.all([write, closed]);
  assert.equal(Deno.readTextFileSync(rig.root.join("d/f")), "last");
  assert.deepEqual([holder.heard(), uncovered], [[[tree("")]], true]);
});

test("a stop leaves the cover in place while a lease may still be trusted", async () => {
  await using rig = await pushRig();
  await rig.holder.hold("d/f");
  rig.holder.connection.close();
  await until("it has gone", () => rig.service.stats().proxies === 1);
  let uncovered = false;
  rig.store.coordinator.uncover = () => Promise.resolve(void (uncovered = true));
  await rig.service.close();
  assert(!uncovered);
});

test("a stop recalls a lease that holds nothing yet, since a request under way may still add to it", async () => {
  await using rig = await pushRig();
  await rig.service.close();
  assert.deepEqual(rig.holder.heard(), [[tree("")]]);
});

Deno.test({
  name: "a stop that a proxy does not confirm leaves the cover in place, and no timer to keep the process alive",
  ignore: !permitted,
  sanitizeOps: true,
  async fn() {
    await using rig = await pushRig();
    await rig.holder.hold("d/f");
    rig.holder.beforeConfirming = never;
    let uncovered = false;
    rig.store.coordinator.uncover = () => Promise.resolve(void (uncovered = true));
    await rig.service.close();
    assert(!uncovered);
  },
});
