import assert from "node:assert/strict";
import { errnoOf } from "../../protocol/errors.ts";
import { MiB } from "../../protocol/limits.ts";
import { randomBytes } from "../support/data.ts";
import { fails, sameBytes } from "../support/expect.ts";
import type { StepOf } from "./steps.ts";
import { Refusal } from "./tree.ts";
import { type Actor, agree, type Handle, resized, type World } from "./world.ts";

/** A download that is being seeded holds an older copy for a moment, and files seldom grow past this. */
const BASIS_BYTES = 400_000;

export async function open(world: World, actor: Actor, step: Omit<StepOf<"open">, "op" | "who">) {
  const { mode, append, deferred } = step;
  const truncate = step.truncate && mode !== "read";
  const path = world.pathOf(step.path);
  const outcome = await agree(() => actor.client.call("open", { path, mode, truncate, append, deferred }), () => {
    if (mode === "create_new" && world.tree.resolve(path, { follow: false }).node) throw new Refusal("EEXIST");
    const found = world.tree[mode.startsWith("create") ? "resolve" : "find"](path, { follow: true });
    if (found.node?.kind === "directory" && mode !== "read") throw new Refusal("EISDIR");
    return found;
  });
  if (!outcome) return undefined;
  const [{ fd, version, size }, { path: resolved, node }] = outcome;
  const file = node?.kind === "file" ? node : undefined;
  const handle: Handle = {
    ...{ actor, fd, mode, append, version, path: resolved, position: 0, hasFailedWrite: false },
    bytes: file && !truncate ? file.bytes : new Uint8Array(),
    permissions: file?.permissions ?? 0o644,
    isDirectory: node?.kind === "directory",
    isDirty: node ? truncate : deferred,
  };
  if (!node && !deferred) world.publish(resolved, handle);
  else assert.equal(version, file?.version ?? 0, "the version opened");
  assert.deepEqual({ fd, size }, { fd: actor.nextFd++, size: handle.bytes.length });
  world.handles.push(handle);
  return handle;
}

export async function read(handle: Handle, { length, offset }: { length: number; offset?: number }) {
  const reading = handle.actor.client.call("read", { fd: handle.fd, length, offset });
  if (handle.isDirectory) return void await fails(reading, "EISDIR");
  const start = offset ?? handle.position;
  const { data } = await reading;
  sameBytes(data, handle.bytes.subarray(start, start + length));
  if (offset === undefined) handle.position += data.length;
}

export async function write(world: World, handle: Handle, step: { size: number; seed: number; offset?: number }) {
  const { fd, bytes: before } = handle;
  const { offset } = step;
  const data = randomBytes(step.size, step.seed);
  const start = handle.append ? before.length : offset ?? handle.position;
  const bytes = data.length === 0 ? before : resized(before, Math.max(before.length, start + data.length));
  if (data.length > 0) bytes.set(data, start);
  const done = await change(world, handle, { bytes, sent: handle.actor.client.call("write", { fd, data, offset }) });
  if (done && offset === undefined) handle.position = start + data.length;
}

export async function truncate(world: World, handle: Handle, size: number) {
  const bytes = size === handle.bytes.length ? handle.bytes : resized(handle.bytes, size);
  await change(world, handle, { bytes, sent: handle.actor.client.call("truncate", { fd: handle.fd, size }) });
}

/** Checks the outcome of a change that should leave the descriptor with `bytes`, and tells whether it was made. */
async function change(world: World, handle: Handle, { bytes, sent }: { bytes: Uint8Array; sent: Promise<unknown> }) {
  if (handle.mode === "read") return !await fails(sent, "EBADF");
  try {
    await sent;
  } catch (error) {
    const mayBeFull = world.heldAt(handle.actor.site) + bytes.length + BASIS_BYTES > world.cacheSize;
    if (errnoOf(error) !== "ENOSPC" || !mayBeFull) throw error;
    handle.hasFailedWrite = true;
    await read(handle, { offset: 0, length: MiB });
    return false;
  }
  handle.isDirty ||= bytes !== handle.bytes;
  handle.bytes = bytes;
  return true;
}

export async function lseek(handle: Handle, { offset, whence }: StepOf<"lseek">) {
  const position = offset + { set: 0, cur: handle.position, end: handle.bytes.length }[whence];
  const seeking = handle.actor.client.call("lseek", { fd: handle.fd, offset, whence });
  if (position < 0) return void await fails(seeking, "EINVAL");
  assert.deepEqual(await seeking, { position });
  handle.position = position;
}

export async function publish(world: World, handle: Handle, step: Omit<StepOf<"close" | "sync">, "who">) {
  const { op, guard, force } = step;
  const { fd, path, actor: { client, site } } = handle;
  const ifVersion = { none: undefined, seen: handle.version, current: world.versionAt(path ?? "") }[guard];
  const send = () => client.call(op, { fd, ifVersion, force });
  if (handle.hasFailedWrite && !force) return void await fails(send, "ENOSPC");
  handle.hasFailedWrite = false;
  if (!handle.isDirty || path === undefined) assert.deepEqual(await send(), { version: handle.version });
  else {
    const mustBeNew = handle.mode === "create_new" && handle.version === 0;
    const commit = { path, draft: handle, ifVersion: ifVersion ?? (mustBeNew ? 0 : undefined) };
    const published = await world.commit(commit, send);
    if (!published) {
      const { entries } = await client.call("unsent.list", {});
      const { id } = entries.find(({ id }) => !site.unsent.some((known) => known.id === id))!;
      site.unsent.push({ ...handle, id, path });
      return await forget(world, handle);
    }
    handle.version = published.version;
    handle.isDirty = false;
  }
  if (op === "close") await forget(world, handle);
}

export async function abort(world: World, handle: Handle) {
  await handle.actor.client.call("abort", { fd: handle.fd });
  await forget(world, handle);
}

async function forget(world: World, handle: Handle) {
  world.handles = world.handles.filter((other) => other !== handle);
  await fails(handle.actor.client.call("abort", { fd: handle.fd }), "EBADF");
}
