import type { Command } from "commander";
import { LarderError, toLarderError } from "../protocol/errors.ts";
import { addTransferFlags, runTransfer, type TransferFlags } from "./tree_transfer.ts";

export function addImport(program: Command): void {
  addTransferFlags(
    program.command("import").description("copy a local tree into a store").argument("<dir>", "the tree to copy"),
  ).action(run);
}

async function run(directory: string, flags: TransferFlags): Promise<void> {
  const info = await Deno.stat(directory).catch((error) => Promise.reject(toLarderError(error).during(directory)));
  if (!info.isDirectory) throw new LarderError("ENOTDIR").during(directory);
  const { importTree } = await import("../server/tree_transfer/import_tree.ts");
  await runTransfer({ directory, flags, create: true }, (store, options) => importTree(directory, store, options));
}
