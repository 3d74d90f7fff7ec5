import { LarderError, messageOf } from "../protocol/errors.ts";
import { Arguments, textOf } from "./arguments.ts";
import { COMMANDS } from "./commands/all.ts";
import { parseLine, type Statement } from "./parser.ts";
import type { Workspace } from "./workspace.ts";

export interface Execution {
  signal: AbortSignal;
  /** Where in a script the line is, for its error. */
  place?: string;
}

/** Runs the commands on one line, up to the first failure, and shows what came of each. False if one failed. */
export async function executeLine(line: string, workspace: Workspace, { signal, place }: Execution): Promise<boolean> {
  try {
    for (const statement of parseLine(line)) {
      if (workspace.leaving) break;
      signal.throwIfAborted();
      await execute(statement, workspace, signal);
    }
    return true;
  } catch (error) {
    await workspace.output.failed(toFailure(error), place);
    return false;
  }
}

/** The REPL runs on the user's own machine, so unlike a proxy it has no reason to hide a message. */
export function toFailure(error: unknown): LarderError {
  return error instanceof LarderError ? error : new LarderError("EIO", messageOf(error));
}

async function execute({ variable, words }: Statement, workspace: Workspace, signal: AbortSignal): Promise<void> {
  const { command, length } = COMMANDS.find(words.slice(0, 2).map(textOf));
  const args = new Arguments(words.slice(length), { command, workspace });
  // If the command fails, the old value must not stand in for the new one: it may name another open file.
  if (variable !== undefined) workspace.variables.delete(variable);
  const outcome = await command.run(args, workspace, signal);
  if (variable !== undefined && outcome.value !== undefined) workspace.variables.set(variable, `${outcome.value}`);
  else if (variable !== undefined) {
    outcome.warnings = [
      ...outcome.warnings ?? [],
      `warning: ${command.name} gives no value, so $${variable} is not set`,
    ];
  }
  await workspace.output.succeeded(outcome);
}
