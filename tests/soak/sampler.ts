import { join } from "node:path";
import { pause } from "../../protocol/clock.ts";
import { memoryOf } from "../bench/report.ts";
import type { Run } from "./actor.ts";
import { CACHE_SIZE } from "./deployment.ts";
import { descriptorsOf } from "./descriptors.ts";

const LOOKS_A_SECOND = 20;

/** Records each second the most that each cache was seen to hold, and each process's memory and descriptors. */
export async function runSampler({ deployment: { server, proxies }, history, signal }: Run) {
  while (!signal.aborted) {
    const peaks = proxies.map(() => 0);
    for (let look = 0; look < LOOKS_A_SECOND; look++) {
      proxies.forEach(({ data }, index) => peaks[index] = Math.max(peaks[index], usageOf(data)));
      await pause(1_000 / LOOKS_A_SECOND, signal);
    }
    const at = performance.now();
    for (const [index, { name }] of proxies.entries()) {
      history.record({ kind: "usage", via: name, at, bytes: peaks[index], limit: CACHE_SIZE });
    }
    for (const { name, process } of [server, ...proxies]) {
      if (!process) continue;
      const { pid } = process;
      try {
        const descriptors = descriptorsOf(pid);
        history.record({ kind: "sample", via: name, pid, at, memory: memoryOf(pid).now, descriptors });
      } catch {
        // It has crashed, and that is recorded when its exit is noticed.
      }
    }
  }
}

/** Records the fewest descriptors that each process has in two seconds, which is time for it to notice who has left. */
export async function sampleAtRest({ deployment: { server, proxies }, history }: Run) {
  await Promise.all([server, ...proxies].map(async ({ name, process }) => {
    if (!process) return;
    let descriptors = Infinity;
    for (let look = 0; look < 2 * LOOKS_A_SECOND; look++) {
      descriptors = Math.min(descriptors, descriptorsOf(process.pid));
      await pause(1_000 / LOOKS_A_SECOND);
    }
    history.record({ kind: "rest", via: name, descriptors });
  }));
}

/**
 * Files come and go during a pass, so one pass could add up files that never existed together. What two passes agree
 * on was all there at the instant between them.
 */
function usageOf(directory: string) {
  const sizeOf = (name: string) => {
    try {
      return Deno.lstatSync(join(directory, name)).size;
    } catch {
      return 0;
    }
  };
  const first = [...Deno.readDirSync(directory)].map(({ name }) => ({ name, size: sizeOf(name) }));
  return first.reduce((sum, { name, size }) => sum + Math.min(size, sizeOf(name)), 0);
}
