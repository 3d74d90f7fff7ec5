import type { Command } from "commander";
import { addTransferFlags, runTransfer, type TransferFlags } from "./tree_transfer.ts";

export function addExport(program: Command): void {
  addTransferFlags(
    program.command("export").description("copy a store's tree out").argument("<dir>", "a new or empty directory"),
  ).action(run);
}

async function run(directory: string, flags: TransferFlags): Promise<void> {
  const { exportTree } = await import("../server/tree_transfer/export_tree.ts");
  await runTransfer({ directory, flags, create: false }, (store, options) => exportTree(store, directory, options));
}
