import { type Command, Option } from "commander";
import { LarderError } from "../protocol/errors.ts";
import { counted, formatSize } from "../protocol/units.ts";
import type { Store } from "../server/store/store.ts";
import type { Totals, TransferOptions } from "../server/tree_transfer/transfer.ts";
import { addFlags, flag } from "./flags/flag.ts";
import { clusterFlags, clusterOptionsOf, rootFlag, type StoreFlags } from "./flags/store_flags.ts";
import { liesWithin } from "./local_paths.ts";
import { printable } from "./logger.ts";

export interface TransferFlags extends StoreFlags {
  path?: string;
  json?: boolean;
}

/** How often progress is shown: redrawn on a terminal, and as a new line elsewhere. */
const REDRAW_MS = 100;
const LINE_MS = 5_000;
const CLEAR_LINE = "\r\x1b[K";

/** The flags that `import` and `export` share. */
export function addTransferFlags(command: Command): Command {
  return addFlags(
    command,
    clusterFlags(),
    [rootFlag("a directory store, in place of --store and --blobs")],
    [flag("--path <path>", "the directory within the store (default: its root)")],
    [new Option("--json", "print the totals as one JSON object")],
  );
}

/** Opens the store, shows the progress of `move` on standard error, and prints its totals. */
export async function runTransfer(
  { directory, flags, create }: { directory: string; flags: TransferFlags; create: boolean },
  move: (store: Store, options: TransferOptions) => Promise<Totals>,
): Promise<void> {
  const { openStore } = await import("../server/open_store.ts");
  // How much history to keep is the servers' setting, which this command doesn't know.
  const keepAll = { historyAge: Infinity, historySize: Infinity };
  await using store = await openStore({ ...storeOf(flags, directory), ...keepAll }, { create });
  const isTerminal = Deno.stderr.isTerminal();
  const write = (text: string) =>
    Deno.stderr.writeSync(new TextEncoder().encode((isTerminal ? CLEAR_LINE : "") + text));
  const started = performance.now();
  let shown = started;
  const totals = await move(store, {
    path: flags.path,
    problem: (path, reason) => write(`${printable(`larder: left out ${path}: ${reason}`)}\n`),
    progress: (totals) => {
      if (performance.now() - shown < (isTerminal ? REDRAW_MS : LINE_MS)) return;
      shown = performance.now();
      const rate = formatSize(totals.bytes / (shown - started) * 1000);
      write(
        `${counted(totals.files + totals.unchanged, "file")}, ${formatSize(totals.bytes)}, ${rate}/s` +
          (isTerminal ? "" : "\n"),
      );
    },
  }).finally(() => write(""));
  console.log("%s", flags.json ? JSON.stringify(totals) : describe(totals));
  if (totals.problems > 0) Deno.exitCode = 1;
}

function storeOf(flags: TransferFlags, directory: string): StoreFlags {
  const cluster = clusterOptionsOf(flags);
  if (cluster) return cluster;
  if (flags.root === undefined) throw new LarderError("EINVAL", "say which store: --store and --blobs, or --root");
  if (liesWithin(flags.root, directory) || liesWithin(directory, flags.root)) {
    throw new LarderError("EINVAL", "the directory and --root must not lie one inside the other");
  }
  return { root: flags.root };
}

function describe({ files, directories, links, bytes, unchanged, problems }: Totals): string {
  return [
    `${counted(files, "file")} (${formatSize(bytes)})`,
    counted(directories, "directory", "directories"),
    counted(links, "link"),
    ...unchanged > 0 ? [`${unchanged} unchanged`] : [],
    ...problems > 0 ? [`${problems} left out`] : [],
  ].join(", ");
}
