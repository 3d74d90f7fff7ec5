import type { Arguments } from "./arguments.ts";
import type { Outcome } from "./output.ts";
import type { Workspace } from "./workspace.ts";

/** One REPL command. Its usage line, its help, the checking of its arguments and their completion all come from here. */
export interface Command {
  /** One word, or two for a subcommand. */
  name: string;
  aliases?: string[];
  /**
   * Such as `PATH [LENGTH]`. Brackets make one optional, and `...` lets the last repeat. `a|b` is a choice of words.
   * Tab completes by name: PATH, FROM, TO and REMOTE as remote paths, and LOCAL, FD, VERSION, ID and COMMAND.
   */
  parameters: string;
  /** Help for each option, by its spelling: `--force`, `-p`, or `--offset N` for one that takes a value. */
  options?: Record<string, string>;
  /** One short line. */
  summary: string;
  /** More lines for `help COMMAND`. */
  details?: string[];
  /** `signal` aborts at Ctrl-C. A command that takes more than one step checks it between them. */
  run(args: Arguments, workspace: Workspace, signal: AbortSignal): Outcome | Promise<Outcome>;
}

/** Commands that `help` lists under one heading. */
export interface CommandGroup {
  title: string;
  commands: Command[];
}

export interface Parameter {
  name: string;
  optional: boolean;
  repeats: boolean;
}

export function parametersOf({ parameters }: Command): Parameter[] {
  return (parameters.match(/\S+/g) ?? []).map((spelling) => ({
    name: spelling.replace(/[[\].]/g, ""),
    optional: spelling.startsWith("["),
    repeats: spelling.includes("..."),
  }));
}

/** Each option's flag, and the name of its value if it takes one. */
export function optionsOf({ options = {} }: Command): Map<string, string | undefined> {
  return new Map(Object.keys(options).map((spelling) => spelling.split(" ") as [string, string | undefined]));
}

export function usageOf({ name, parameters, options = {} }: Command): string {
  return [name, parameters, ...Object.keys(options).map((option) => `[${option}]`)].filter(Boolean).join(" ");
}
