import { pause } from "../../protocol/clock.ts";
import { randomInts } from "../support/data.ts";
import type { Run } from "./actor.ts";
import { LEASE, type ProxyService, type Service, TIMEOUT } from "./deployment.ts";

/** Kills come only in this share of a run. A leak can show only in a process that is left to live. */
const KILLING_SHARE = 0.4;

type Random = (bound: number) => number;
type Fault<T> = (target: T, random: Random) => Promise<unknown>;

const KILLS: Record<string, Fault<Service>> = {
  async "kill -9"(service, random) {
    await service.kill();
    await pause(random(LEASE));
    await service.start();
  },
};

const DISK_FAULTS: Record<string, Fault<Service>> = {
  async "full disk"({ disk }, random) {
    for (let refills = 5 + random(10); refills > 0; refills--) {
      disk.fill();
      await pause(100);
    }
    disk.free();
  },
};

const LINK_FAULTS: Record<string, Fault<ProxyService>> = {
  "cut link": ({ relay }) => Promise.resolve(relay.cut()),
  async "silent link"({ relay }, random) {
    await hold([relay.up, relay.down], random(1.5 * TIMEOUT));
  },
  async "link silent one way"({ relay }, random) {
    await hold([random(2) ? relay.up : relay.down], random(2 * LEASE));
  },
};

async function hold(lanes: { hold(held: boolean): void }[], ms: number) {
  for (const lane of lanes) lane.hold(true);
  await pause(ms);
  for (const lane of lanes) lane.hold(false);
}

/** Starts kills, full disks and broken links side by side, so that they overlap. No series leaves a fault in place. */
export function startFaults({ deployment: { server, proxies }, history, seed, signal }: Run, duration: number) {
  const services = [server, ...proxies];
  // A short run rests less, so that it still meets every kind of fault.
  const longestRest = Math.min(8_000, duration / 10);

  async function series<T extends Service>(faults: Record<string, Fault<T>>, { targets, signal, salt }: Series<T>) {
    const random = randomInts(seed + salt);
    const all = Object.entries(faults).flatMap(([name, fault]) => targets.map((target) => ({ name, fault, target })));
    // Each is drawn once before any is drawn again.
    for (let left = [...all];; left = left.length > 0 ? left : [...all]) {
      await pause(random(longestRest), signal);
      if (signal.aborted) return;
      const [{ name, fault, target }] = left.splice(random(left.length), 1);
      history.record({ kind: "fault", via: target.name, at: performance.now(), fault: name });
      await fault(target, random);
    }
  }

  const after = (share: number) => AbortSignal.any([signal, AbortSignal.timeout(Math.round(duration * share))]);
  return [
    series(KILLS, { targets: services, signal: after(KILLING_SHARE), salt: 1e6 }),
    series(DISK_FAULTS, { targets: services, signal: after(1), salt: 2e6 }),
    series(LINK_FAULTS, { targets: proxies, signal: after(1), salt: 3e6 }),
  ];
}

interface Series<T> {
  targets: T[];
  signal: AbortSignal;
  salt: number;
}
