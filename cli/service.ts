import { constants } from "node:os";
import type { Log } from "../protocol/log.ts";

/** Something that runs until it is told to stop. */
export interface Service {
  /** The line for standard output that says it is ready. */
  ready: string;
  /** Resolves if it ends by itself. */
  ended?: Promise<void>;
  close(): Promise<void>;
}

type StopSignal = "SIGINT" | "SIGTERM" | "SIGHUP";

/** Runs a service until a signal comes, and then stops it gracefully. */
export async function runService(start: () => Promise<Service>, log: Log): Promise<void> {
  const signalled = firstSignal(["SIGINT", "SIGTERM"]);
  const service = await start();
  console.log("%s", service.ready);
  const signal = await Promise.race([signalled, ...service.ended ? [service.ended] : []]);
  log("info", "stopping", { signal: signal ?? undefined });
  await service.close();
  log("info", "stopped");
}

/** A terminal signals a whole process group and a launcher passes the signal on, so one Ctrl-C can come twice. */
const ECHO_MS = 500;

/** Resolves with the first of these signals. A later one ends the process at once. */
export function firstSignal(signals: StopSignal[]): Promise<StopSignal> {
  let firstAt: number | undefined;
  return new Promise((resolve) => {
    for (const signal of signals) {
      Deno.addSignalListener(signal, () => {
        firstAt ??= performance.now();
        if (performance.now() - firstAt > ECHO_MS) Deno.exit(statusOf(signal));
        resolve(signal);
      });
    }
  });
}

/** The exit status by which shells report a signal. */
export function statusOf(signal: StopSignal): number {
  return 128 + constants.signals[signal];
}
