import { type Command, Option } from "commander";
import { LarderError } from "../protocol/errors.ts";
import type { StoreReport } from "../server/store/store.ts";
import { addFlags, flag } from "./flags/flag.ts";
import { clusterFlags, clusterOptionsOf, rootFlag, type StoreFlags } from "./flags/store_flags.ts";
import { printable } from "./logger.ts";

interface CheckFlags extends StoreFlags {
  cacheDir?: string;
  repair?: boolean;
  json?: boolean;
}

export function addCheck(program: Command): void {
  addFlags(
    program.command("check").description("verify a cache or a store against its hashes"),
    [flag("--cache-dir <dir>", "the cache to check"), rootFlag("the served directory to check")],
    clusterFlags(),
    [new Option("--repair", "repair what can be rebuilt"), new Option("--json", "print one JSON object for each")],
  ).action(run);
}

async function run(flags: CheckFlags): Promise<void> {
  const { root, cacheDir, repair = false, json } = flags;
  const cluster = clusterOptionsOf(flags);
  if (!cluster && root === undefined && cacheDir === undefined) {
    throw new LarderError("EINVAL", "say what to check: --cache-dir, --root, or --store and --blobs");
  }
  const show = (target: string, report: StoreReport): void => {
    const lines = json ? [JSON.stringify({ target, ...report })] : describe(target, report, repair);
    for (const line of lines) console.log("%s", printable(line));
    if (report.problems.some(({ repaired }) => !repaired)) Deno.exitCode = 1;
  };
  if (root !== undefined) {
    const { checkDirectoryStore } = await import("../server/store/directory/check.ts");
    const report = await checkDirectoryStore(root, { repair }).catch((error: unknown) => {
      throw error instanceof LarderError ? error.during(`check ${root}`) : error;
    });
    show(root, report);
  }
  if (cluster) {
    const { checkClusterStore } = await import("../server/store/cluster/check.ts");
    show(cluster.blobs, await checkClusterStore(cluster, { repair }));
  }
  if (cacheDir !== undefined) {
    const { checkCache } = await import("../proxy/cache/check.ts");
    show(cacheDir, await checkCache(cacheDir, { repair }));
  }
}

function describe(target: string, { checked, problems }: StoreReport, triedRepair: boolean): string[] {
  const repaired = problems.filter((problem) => problem.repaired).length;
  const found = `${problems.length || "no"} problem${problems.length === 1 ? "" : "s"}`;
  const outcome = problems.length === 0 ? "" : triedRepair ? `, ${repaired} repaired` : "; --repair fixes what it can";
  return [
    ...problems.map(({ path, problem, repaired }) => `${path}: ${problem}${repaired ? " (repaired)" : ""}`),
    `${target}: ${checked} checked, ${found}${outcome}`,
  ];
}
