import { join } from "node:path";
import { pause } from "../../protocol/clock.ts";
import { auditAll, runAuditor } from "./auditor.ts";
import { check } from "./checker.ts";
import { deploy, TTR } from "./deployment.ts";
import { startFaults } from "./faults.ts";
import { History } from "./history.ts";
import { PLANTS } from "./plants.ts";
import { runSampler, sampleAtRest } from "./sampler.ts";
import { printSummary } from "./summary.ts";
import { CLIENTS, createFiles, demandRecovery, runClient, runSender } from "./workload.ts";

export interface SoakOptions {
  seed: number;
  duration: number;
  /** One of `PLANTS`, in place of the usual faults. */
  plant?: string;
  /** A directory for the history and the logs. */
  keep?: string;
}

/** Runs a soak, prints what it found, and tells whether every promise held. `signal` ends it early, with an error. */
export async function soak({ seed, duration, plant, keep }: SoakOptions, signal: AbortSignal) {
  const history = new History();
  await using deployment = await deploy(history);
  const { server, proxies } = deployment;
  const working = new AbortController();
  const run = { deployment, history, seed, signal: AbortSignal.any([signal, working.signal]) };
  await createFiles(run);
  signal.throwIfAborted();
  await sampleAtRest(run);

  const faults = [...plant ? [PLANTS[plant](run)] : startFaults(run, duration), pause(duration, run.signal)];
  const tasks = [
    ...faults,
    ...Array.from({ length: CLIENTS }, (_, number) => runClient(number, run)),
    ...proxies.map((proxy) => runSender(proxy, run)),
    runAuditor(run),
    runSampler(run),
  ];
  try {
    await Promise.race([Promise.all(faults), Promise.all(tasks)]);
  } finally {
    // A fault that outlived the deployment would fill the disk beneath its mount, or start a process that nobody ends.
    working.abort();
    await Promise.allSettled(tasks);
  }
  await Promise.all(tasks);
  signal.throwIfAborted();
  await Promise.all(proxies.map((proxy) => demandRecovery(proxy, run)));
  await auditAll(run);
  await sampleAtRest(run);

  const services = [server, ...proxies];
  await Promise.all(services.map((service) => service.kill()));
  if (keep) {
    await Deno.mkdir(keep, { recursive: true });
    await history.save(join(keep, "history.jsonl"));
    for (const { name, log } of services) await Deno.writeTextFile(join(keep, `${name}.log`), log);
  }
  const violations = check(history.events, { staleness: { pull: TTR } });
  printSummary(history.events, violations);
  return violations.length === 0;
}
