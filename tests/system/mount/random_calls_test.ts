import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { constants, promises as fs } from "node:fs";
import { join } from "node:path";
import { randomBytes, randomInts } from "../../support/data.ts";
import { test } from "../../support/test.ts";
import { startSite } from "./site.ts";

const STEPS = 2_500;
const SLOTS = 4;
const { O_RDONLY, O_WRONLY, O_RDWR, O_CREAT, O_EXCL, O_TRUNC, O_APPEND } = constants;

/** A directory that calls are made in, and the descriptors open in it. */
interface Side {
  root: string;
  files: (fs.FileHandle | undefined)[];
}

type Call = [description: string, run: (side: Side) => Promise<unknown>];

const digest = (bytes: Uint8Array) => `${bytes.length}:${createHash("sha256").update(bytes).digest("hex")}`;

/** Directories differ in size and link count from one file system to the next. */
function summary(stats: Awaited<ReturnType<fs.FileHandle["stat"]>>) {
  return stats.isDirectory() ? [stats.mode] : [stats.mode, stats.size, stats.nlink];
}

async function close(side: Side, slot: number) {
  await side.files[slot]?.close();
  side.files[slot] = undefined;
}

function randomCall(random: (bound: number) => number): Call {
  const pick = <T>(choices: T[]) => choices[random(choices.length)];
  const somePath = () => Array.from({ length: pick([1, 1, 1, 2, 2, 3]) }, () => pick(["a", "b", "é"])).join("/");
  const someSize = () => pick([0, random(100), random(10_000), random(300_000)]);
  const [path, other, slot, offset, size] = [somePath(), somePath(), random(SLOTS), someSize(), someSize()];
  // The owner keeps every right, so that the results are the same for root and for other users.
  const mode = 0o700 | random(0o100);
  const time = 1_000_000_000 + random(1_000_000);
  const data = randomBytes(size, random(2 ** 30));
  const access = pick([O_RDONLY, O_WRONLY, O_RDWR, O_RDWR]);
  const flags = access | pick([0, O_CREAT, O_CREAT, O_CREAT | O_EXCL]) | (access && pick([0, 0, O_TRUNC, O_APPEND]));

  const named = (name: string, run: (path: string, side: Side) => Promise<unknown>): Call => [
    `${name} ${path}`,
    (side) => run(join(side.root, path), side),
  ];
  const opened = (name: string, run: (file: fs.FileHandle) => Promise<unknown>): Call => [
    `${name} in slot ${slot}`,
    async ({ files }) => files[slot] && await run(files[slot]),
  ];
  const open = named(`open in slot ${slot} with 0o${flags.toString(8)}`, async (path, side) => {
    const file = await fs.open(path, flags, mode);
    await close(side, slot);
    if ((await file.stat()).isFile()) side.files[slot] = file;
    else await file.close();
  });
  const write = opened(
    `write ${size} at ${offset}`,
    async (file) => (await file.write(data, 0, size, offset)).bytesWritten,
  );
  const unlink = named("unlink", (path) => fs.unlink(path));
  return pick([
    ...[open, open, open, open, write, write, write, unlink, unlink],
    [`close slot ${slot}`, (side) => close(side, slot)],
    opened(`write ${size}`, async (file) => (await file.write(data)).bytesWritten),
    opened(`read ${size} at ${offset}`, async (file) => {
      const { buffer, bytesRead } = await file.read(new Uint8Array(size), 0, size, offset);
      return digest(buffer.subarray(0, bytesRead));
    }),
    opened(`ftruncate to ${size}`, (file) => file.truncate(size)),
    opened(`fchmod to ${mode}`, (file) => file.chmod(mode)),
    opened("fsync", (file) => file.sync()),
    opened("fstat", async (file) => summary(await file.stat())),
    named("mkdir", (path) => fs.mkdir(path, mode)),
    named("rmdir", (path) => fs.rmdir(path)),
    named(`rename to ${other} from`, (path, { root }) => fs.rename(path, join(root, other))),
    named(`symlink to ${other} at`, (path) => fs.symlink(other, path)),
    named("readlink", (path) => fs.readlink(path)),
    named("stat", async (path) => summary(await fs.stat(path))),
    named("lstat", async (path) => summary(await fs.lstat(path))),
    named("list", async (path) => (await fs.readdir(path)).sort()),
    named("read", async (path) => digest(await fs.readFile(path))),
    named(`truncate to ${size}`, (path) => fs.truncate(path, size)),
    named(`chmod to ${mode}`, (path) => fs.chmod(path, mode)),
    named(`set the time to ${time} of`, async (path) => {
      await fs.utimes(path, time, time);
      return (await fs.stat(path)).mtimeMs;
    }),
  ] as Call[]);
}

async function treeOf(path: string): Promise<unknown> {
  const stats = await fs.lstat(path);
  if (stats.isSymbolicLink()) return await fs.readlink(path);
  if (stats.isFile()) return [summary(stats), digest(await fs.readFile(path))];
  const names = (await fs.readdir(path)).sort();
  return [summary(stats), await Promise.all(names.map(async (name) => [name, await treeOf(join(path, name))]))];
}

// Set MOUNT_SEED to try another sequence, or to replay one.
for (const [index, mode] of ["push", "check", "pull"].entries()) {
  test(`random system calls give the same results on a mount in ${mode} mode as on a local disk`, async () => {
    const seed = Number(Deno.env.get("MOUNT_SEED") ?? 1) + index;
    await using site = await startSite();
    const [mount, witness] = await Promise.all([site.mount("a", ["--mode", mode]), site.mount("b")]);
    const sides: Side[] = [mount.join("top"), site.directory.join("top")].map((root) => ({ root, files: [] }));
    const closeAll = () => Promise.all(sides.flatMap((side) => side.files.map((_, slot) => close(side, slot))));
    await using _descriptors = { [Symbol.asyncDispose]: async () => void await closeAll() };
    for (const { root } of sides) await fs.mkdir(root);

    const random = randomInts(seed);
    const trail: string[] = [];
    let successes = 0;
    for (let step = 1; step <= STEPS; step++) {
      const [description, run] = randomCall(random);
      const outcomes = sides.map((side) =>
        run(side).then((value) => ({ value }), (error) => error.code ?? error.message)
      );
      const [actual, expected] = await Promise.all(outcomes);
      trail.push(`${description}: ${JSON.stringify(expected)}`);
      const context = `seed ${seed}, step ${step}, after:\n${trail.slice(-40).join("\n")}`;
      assert.deepEqual(actual, expected, `got ${JSON.stringify(actual)} with ${context}`);
      if (typeof expected === "object") successes++;
      if (step % 25 === 0) assert.deepEqual(await treeOf(sides[0].root), await treeOf(sides[1].root), context);
      if (step % 250 > 0) continue;
      await closeAll();
      assert.deepEqual(await treeOf(witness.join("top")), await treeOf(sides[1].root), `another mount, ${context}`);
    }
    assert.ok(successes > STEPS / 3, `only ${successes} calls succeeded`);
  });
}
