import assert from "node:assert/strict";
import { sameBytes, until } from "../support/expect.ts";
import { abort, lseek, open, publish, read, truncate, write } from "./descriptor_steps.ts";
import type { Step, StepOf } from "./steps.ts";
import { isAtOrBelow, Refusal } from "./tree.ts";
import { type Actor, agree, checkStat, choose, type Draft, predict, type World } from "./world.ts";

const REPLACE = { mode: "create", truncate: true, append: false, deferred: true } as const;
const EDIT = { mode: "write", truncate: false, append: false, deferred: false } as const;

/** Takes one step in both the model and the real system, and compares the results. */
export async function perform(world: World, step: Step): Promise<unknown> {
  const { tree } = world;
  const actor = choose(world.actors, step.who)!;
  const { client, site } = actor;
  // Without this, many runs would have too few writers at once to conflict.
  if (step.op === "write" && world.handles.filter(({ mode }) => mode !== "read").length < 2) {
    await open(world, actor, { path: step.size + step.seed, ...EDIT });
  }
  const handle = choose(world.handles, step.who);
  const path = world.pathOf("path" in step ? step.path ?? "" : "");
  switch (step.op) {
    case "open":
      return await open(world, actor, step);
    case "read":
      return handle && await read(handle, step);
    case "write":
      return handle && await write(world, handle, step);
    case "lseek":
      return handle && await lseek(handle, step);
    case "truncate":
      return handle && await truncate(world, handle, step.size);
    case "close":
    case "sync":
      return handle && await publish(world, handle, step);
    case "abort":
      return handle && await abort(world, handle);
    case "put": {
      const opened = await open(world, actor, { path, ...REPLACE });
      if (!opened) return;
      await write(world, opened, step);
      return await publish(world, opened, { op: "close", guard: "none", force: true });
    }
    case "get":
      return await world.checkContent(actor, path);
    case "race":
      return await race(world, path, step);
    case "stat": {
      const { follow } = step;
      const outcome = await agree(() => client.call("stat", { path, follow }), () => tree.find(path, { follow }));
      if (!outcome) return;
      const [stat, { node }] = outcome;
      if (node.kind === "symlink") assert.equal((await client.call("readlink", { path })).target, node.target);
      return checkStat(stat, node);
    }
    case "list":
      return await list(world, actor, path);
    case "mkdir":
      return await agree(() => client.call("mkdir", { path }), () => tree.add(path, { kind: "directory" }));
    case "rmdir":
      return await agree(() => client.call("rmdir", { path }), () => tree.rmdir(path));
    case "symlink": {
      const { target } = step;
      return await agree(
        () => client.call("symlink", { path, target }),
        () => tree.add(path, { kind: "symlink", target }),
      );
    }
    case "setattr": {
      const { permissions, mtime } = step;
      return await agree(() => client.call("setattr", { path, permissions, mtime }), () => {
        const { node } = tree.find(path, { follow: true });
        if (node.kind === "file") Object.assign(node, { permissions, mtime });
      });
    }
    case "unlink":
      return await agree(() => client.call("unlink", { path }), () => {
        const gone = tree.unlink(path);
        for (const own of world.handles) if (own.actor === actor && own.path === gone) own.path = undefined;
      });
    case "rename":
      return await rename(world, actor, step);
    case "retry":
      return await retry(world, actor, step);
    case "discard":
      return site.unsent.length > 0 && await client.call("unsent.discard", { id: site.unsent.shift()!.id });
    case "disconnect":
      return await disconnect(world, actor, step);
  }
}

export async function list({ tree }: World, { client }: Actor, path: string) {
  const outcome = await agree(() => client.call("list", { path }), () => {
    const found = tree.find(path, { follow: true });
    if (found.node.kind !== "directory") throw new Refusal("ENOTDIR");
    return tree.entries(found.path);
  });
  if (!outcome) return;
  const [{ entries }, expected] = outcome;
  assert.deepEqual(entries.map(({ name }) => name), expected.map(([name]) => name));
  entries.forEach((entry, index) => checkStat(entry, expected[index][1]));
}

async function rename(world: World, actor: Actor, { from: place, to, noReplace }: StepOf<"rename">) {
  const from = world.pathOf(place);
  // Where both paths are at fault, either error is right.
  const isUnreachable = (path: string) => predict(() => world.tree.resolve(path, { follow: false })) instanceof Refusal;
  if (isUnreachable(to) && predict(() => world.tree.find(from, { follow: false })) instanceof Refusal) return;
  await agree(() => actor.client.call("rename", { from, to, noReplace }), () => {
    const [source, target] = world.tree.rename(from, to, { noReplace });
    for (const handle of world.handles) {
      if (handle.actor !== actor || handle.path === undefined) continue;
      if (isAtOrBelow(handle.path, source)) handle.path = target + handle.path.slice(source.length);
      else if (isAtOrBelow(handle.path, target)) handle.path = undefined;
    }
  });
}

async function retry(world: World, { client, site }: Actor, { who, path: elsewhere, guard }: StepOf<"retry">) {
  const draft = choose(site.unsent, who);
  if (!draft) return;
  const path = elsewhere ?? draft.path;
  const ifVersion = guard === "current" ? world.versionAt(path) : undefined;
  const commit = { path, draft, ifVersion: ifVersion ?? (path === draft.path ? draft.version : 0) };
  if (await world.commit(commit, () => client.call("unsent.retry", { id: draft.id, path: elsewhere, ifVersion }))) {
    site.unsent = site.unsent.filter((other) => other !== draft);
  }
}

/** Every client closes new content for one file at once, and reads the file meanwhile. */
async function race(world: World, path: string, { size, seed }: StepOf<"race">) {
  const found = predict(() => world.tree.find(path, { follow: true }));
  if (found instanceof Refusal || found.node.kind !== "file") return;
  const before = found.node;
  const handles = [];
  for (const [index, actor] of world.actors.entries()) {
    handles.push((await open(world, actor, { path, ...REPLACE }))!);
    await write(world, handles[index], { size, seed: seed + index });
  }
  world.handles = world.handles.slice(0, -handles.length);
  const outcomes = await Promise.all(handles.map(async ({ actor, fd, bytes }) => {
    const look = async () => {
      const { fd, version } = await actor.client.call("open", { path });
      actor.nextFd++;
      const bytes = await actor.client.readAll(fd);
      await actor.client.call("close", { fd });
      return { version, bytes };
    };
    const [closed, during] = await Promise.all([actor.client.call("close", { fd, force: true }), look()]);
    const after = await look();
    assert.ok(after.version >= closed.version, "an open after a close saw an older version");
    return { ...closed, bytes, seen: [during, after] };
  }));
  const versions = new Map<number, Pick<Draft, "bytes">>([[before.version, before]]);
  for (const { version, overwrote, bytes } of outcomes.sort((a, b) => a.version - b.version)) {
    assert.equal(overwrote, versions.size === 1 ? undefined : [...versions.keys()].at(-1), "overwrote");
    versions.set(version, { bytes });
    world.publish(found.path, { bytes, version, permissions: before.permissions });
  }
  for (const { version, bytes } of outcomes.flatMap(({ seen }) => seen)) sameBytes(bytes, versions.get(version)!.bytes);
}

async function disconnect(world: World, actor: Actor, { restartsProxy }: StepOf<"disconnect">) {
  const { site } = actor;
  const leaving = world.actors.filter((other) => restartsProxy ? other.site === site : other === actor);
  for (const { client } of leaving) client[Symbol.dispose]();
  if (restartsProxy) (await site.proxy.restart())[Symbol.dispose]();
  world.handles = world.handles.filter((handle) => !leaving.includes(handle.actor));
  for (const each of leaving) Object.assign(each, { client: await site.proxy.client(), nextFd: 3 });
  const staying = world.handles.filter((handle) => handle.actor.site === site).length;
  await until("its files are closed", async () => (await actor.client.call("stats", {})).openFiles === staying);
}
