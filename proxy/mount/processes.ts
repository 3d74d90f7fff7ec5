import { pause } from "../../protocol/clock.ts";
import { LIMITS } from "../../protocol/limits.ts";
import { OpenFlag } from "./kernel/constants.ts";

// What FUSE doesn't say of a calling process, read from /proc. Nothing here touches a mount.

const SIGKILL_BIT = 1n << 8n;
/** The process is waiting for our answer, so never depend on a read of its state that might wait for it in turn. */
const PATIENCE_MS = 2_000;
const READS_AT_ONCE = 32;

/** Whether a signal has doomed the thread. The kernel then marks it with a pending SIGKILL, whatever the signal was. */
export async function isDying(pid: number): Promise<boolean> {
  const status = await Deno.readTextFile(`/proc/${pid}/status`).catch(() => "");
  const pending = /^SigPnd:\s*([0-9a-f]+)$/m.exec(status);
  return pending !== null && (BigInt(`0x${pending[1]}`) & SIGKILL_BIT) !== 0n;
}

/** The process of a thread that is waiting for an answer, or 0 if there's no telling. */
export function processOf(thread: number): number {
  try {
    return Number(/^Tgid:\s*(\d+)$/m.exec(Deno.readTextFileSync(`/proc/${thread}/status`))?.[1] ?? 0);
  } catch {
    return 0;
  }
}

/** Those that any of its threads has started. */
export async function* childrenOf(pid: number): AsyncGenerator<number> {
  for (const { name } of await Array.fromAsync(Deno.readDir(`/proc/${pid}/task`)).catch(() => [])) {
    const children = await Deno.readTextFile(`/proc/${pid}/task/${name}/children`).catch(() => "");
    yield* children.split(" ").filter(Boolean).map(Number);
  }
}

/** Whether any of the processes has the file with this inode number open for writing. Undefined if there's no telling. */
export async function holdsForWriting(pids: AsyncIterable<number>, inode: number): Promise<boolean | undefined> {
  const done = new AbortController();
  const search = async (): Promise<boolean | undefined> => {
    let isSure = true;
    for await (const pid of pids) {
      const holds = await searchDescriptors(pid, inode);
      if (holds || done.signal.aborted) return holds;
      isSure &&= holds !== undefined;
    }
    return isSure ? false : undefined;
  };
  try {
    return await Promise.race([search(), pause(PATIENCE_MS, done.signal).then(() => undefined)]);
  } finally {
    done.abort();
  }
}

async function searchDescriptors(pid: number, inode: number): Promise<boolean | undefined> {
  if (pid === 0) return undefined;
  try {
    const descriptors = await Array.fromAsync(Deno.readDir(`/proc/${pid}/fdinfo`));
    if (descriptors.length > LIMITS.descriptors) return undefined;
    // The newest descriptors are the likeliest.
    while (descriptors.length > 0) {
      const reads = descriptors.splice(-READS_AT_ONCE).map(({ name }) =>
        Deno.readTextFile(`/proc/${pid}/fdinfo/${name}`).catch(() => undefined)
      );
      for (const info of await Promise.all(reads)) {
        if (info === undefined) continue;
        const [flags, number] = [/^flags:\s*(\d+)$/m.exec(info), /^ino:\s*(\d+)$/m.exec(info)];
        if (!flags || !number) return undefined;
        if (Number(number[1]) === inode && parseInt(flags[1], 8) & OpenFlag.ACCESS_MODE) return true;
      }
    }
    return false;
  } catch (error) {
    return error instanceof Deno.errors.NotFound ? false : undefined;
  }
}
