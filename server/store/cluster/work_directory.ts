import { tmpdir } from "node:os";
import { join } from "node:path";

const PREFIX = "larder-cluster-";

/** A server's scratch space. Nothing in it is needed after the server has ended. */
export interface WorkDirectory extends AsyncDisposable {
  staging: string;
  objects: string;
}

/** Makes one in the system's temporary directory, and deletes those that killed servers left there. */
export async function makeWorkDirectory(): Promise<WorkDirectory> {
  const path = await Deno.makeTempDir({ dir: tmpdir(), prefix: PREFIX });
  // The lock is on the directory itself, since systemd-tmpfiles then leaves all of it alone, however long it is idle.
  const lock = await Deno.open(path);
  await lock.lock(true);
  const directory = { staging: join(path, "staging"), objects: join(path, "objects") };
  await Deno.mkdir(directory.staging);
  await Deno.mkdir(directory.objects);
  const { uid } = await Deno.lstat(path);
  for await (const { name, isDirectory } of Deno.readDir(tmpdir())) {
    // One that is in use, or that another server is deleting, is left alone.
    if (isDirectory && name.startsWith(PREFIX)) await deleteIfAbandoned(join(tmpdir(), name), uid).catch(() => {});
  }
  return {
    ...directory,
    async [Symbol.asyncDispose]() {
      using _ = lock;
      await Deno.remove(path, { recursive: true });
    },
  };
}

async function deleteIfAbandoned(path: string, owner: number | null): Promise<void> {
  if ((await Deno.lstat(path)).uid !== owner) return;
  // Its server made this only after taking the lock, so a free lock means that the server has ended.
  await Deno.lstat(join(path, "objects"));
  using lock = await Deno.open(path);
  if (await lock.tryLock(true)) await Deno.remove(path, { recursive: true });
}
