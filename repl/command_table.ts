import { LarderError } from "../protocol/errors.ts";
import type { Command, CommandGroup } from "./command.ts";
import { quote } from "./escaping.ts";
import { didYouMean } from "./suggestion.ts";

/** Finds commands by name or alias, in any letter case. */
export class CommandTable {
  readonly groups: readonly CommandGroup[];
  #byName = new Map<string, Command>();

  constructor(groups: CommandGroup[]) {
    this.groups = groups;
    for (const command of groups.flatMap(({ commands }) => commands)) {
      for (const name of [command.name, ...command.aliases ?? []]) this.#byName.set(name, command);
    }
  }

  /** The first words of all commands, or the second words of those that start with `parent`. */
  namesAfter(parent?: string): string[] {
    const names = [...this.#byName.keys()].map((name) => name.split(" "));
    if (parent === undefined) return names.filter((words) => words.length === 1).flat();
    return names.filter(([first, second]) => second && first === parent.toLowerCase()).map(([, second]) => second);
  }

  /** The command that `words` start with, and how many of them its name takes. */
  find([first, second]: string[]): { command: Command; length: number } {
    const subcommands = this.namesAfter(first);
    const isSubcommand = second !== undefined && subcommands.length > 0;
    const command = this.#byName.get((isSubcommand ? `${first} ${second}` : first).toLowerCase());
    if (command) return { command, length: isSubcommand ? 2 : 1 };
    const [name, hint] = isSubcommand
      ? [`${first} ${quote(second)}`, didYouMean(second, subcommands) || `; ${first} takes ${subcommands.join(", ")}`]
      : [quote(first.slice(0, 60)), didYouMean(first, this.namesAfter()) || "; help lists them"];
    throw new LarderError("EINVAL", `there is no command ${name}${hint}`);
  }
}
