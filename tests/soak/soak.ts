import { join } from "node:path";
import { pause } from "../../protocol/clock.ts";
import { runAuditor } from "./auditor.ts";
import { check } from "./checker.ts";
import { deploy, TTR } from "./deployment.ts";
import { runFaults } from "./faults.ts";
import { History } from "./history.ts";
import { PLANTS } from "./plants.ts";
import { runSampler } from "./sampler.ts";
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

/** Runs a soak, prints what it found, and tells whether every promise held. */
export async function soak({ seed, duration, plant, keep }: SoakOptions) {
  const history = new History();
  await using deployment = await deploy(history);
  const { server, proxies } = deployment;
  await createFiles({ deployment, history, seed });

  const [working, watching] = [new AbortController(), new AbortController()];
  const run = { deployment, history, seed, signal: working.signal };
  const watchers = Promise.all([runAuditor({ ...run, signal: watching.signal }), runSampler(run)]);
  const work = Promise.all([
    ...Array.from({ length: CLIENTS }, (_, number) => runClient(number, run)),
    ...proxies.map((proxy) => runSender(proxy, run)),
  ]);
  await Promise.all([
    plant ? PLANTS[plant](run) : runFaults(run, duration),
    pause(duration).then(() => working.abort()),
  ]);
  await work;
  await Promise.all(proxies.map((proxy) => demandRecovery(proxy, run)));
  watching.abort();
  await watchers;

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
