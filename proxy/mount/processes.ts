import { pause } from "../../protocol/clock.ts";
import { LIMITS } from "../../protocol/limits.ts";
import { OpenFlag } from "./kernel/constants.ts";

// What FUSE doesn't say of a calling process, read from /proc. Nothing here touches a mount.

const SIGKILL_BIT = 1n << 8n;
/** The process is waiting for our answer, so never depend on a read of its state that might wait for it in turn. */
const PATIENCE_MS = 500;

/** Whether a signal has doomed the thread. The kernel then marks it with a pending SIGKILL, whatever the signal was. */
export async function isDying(pid: number): Promise<boolean> {
  const status = await Deno.readTextFile(`/proc/${pid}/status`).catch(() => "");
  const pending = /^SigPnd:\s*([0-9a-f]+)$/m.exec(status);
  return pending !== null && (BigInt(`0x${pending[1]}`) & SIGKILL_BIT) !== 0n;
}

/** Whether any of the processes has the file with this inode number open for writing. Undefined if there's no telling. */
export async function holdsForWriting(pids: Set<number>, inode: number): Promise<boolean | undefined> {
  const done = new AbortController();
  const search = Promise.all([...pids].map((pid) => searchDescriptors(pid, inode)));
  const answers: (boolean | undefined)[] = await Promise.race([
    search,
    pause(PATIENCE_MS, done.signal).then(() => [undefined]),
  ]);
  done.abort();
  return answers.includes(true) || (answers.includes(undefined) ? undefined : false);
}

async function searchDescriptors(pid: number, inode: number): Promise<boolean | undefined> {
  if (pid === 0) return undefined;
  try {
    const descriptors = await Array.fromAsync(Deno.readDir(`/proc/${pid}/fdinfo`));
    if (descriptors.length > LIMITS.descriptors) return undefined;
    for (const { name } of descriptors) {
      const info = await Deno.readTextFile(`/proc/${pid}/fdinfo/${name}`).catch(() => undefined);
      if (info === undefined) continue;
      const [flags, number] = [/^flags:\s*(\d+)$/m.exec(info), /^ino:\s*(\d+)$/m.exec(info)];
      if (!flags || !number) return undefined;
      if (Number(number[1]) === inode && parseInt(flags[1], 8) & OpenFlag.ACCESS_MODE) return true;
    }
    return false;
  } catch (error) {
    return error instanceof Deno.errors.NotFound ? false : undefined;
  }
}
