import { CommanderError } from "commander";
import { errnoOf, messageOf } from "../protocol/errors.ts";
import { addCheck } from "./check.ts";
import { addExport } from "./export.ts";
import { addImport } from "./import.ts";
import { printable } from "./logger.ts";
import { addMount } from "./mount.ts";
import { addPeer } from "./peer.ts";
import { newProgram } from "./program.ts";
import { addProxy } from "./proxy.ts";
import { addRepl } from "./repl.ts";
import { addServer } from "./server.ts";
import { addStart } from "./start.ts";

// A command's file imports its parts only when it runs, so that each command starts quickly.
const COMMANDS = [addStart, addServer, addProxy, addMount, addPeer, addRepl, addCheck, addImport, addExport];

const FAILED = 1;
const WRONG_USAGE = 2;

/** `deno task` runs in the project's directory, but relative paths should start where the user is. */
function returnToCaller(): void {
  const caller = Deno.env.get("INIT_CWD");
  if (caller && `${Deno.cwd()}/cli` === import.meta.dirname) Deno.chdir(caller);
}

try {
  returnToCaller();
  const program = newProgram();
  for (const add of COMMANDS) add(program);
  await program.parseAsync(Deno.args, { from: "user" });
} catch (error) {
  if (error instanceof CommanderError) Deno.exit(error.exitCode === 0 ? 0 : WRONG_USAGE);
  console.error("%s", `larder: ${printable(messageOf(error))}`);
  Deno.exit(errnoOf(error) === "EINVAL" ? WRONG_USAGE : FAILED);
}
Deno.exit();
