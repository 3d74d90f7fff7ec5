import { type Command, type CommandGroup, usageOf } from "../command.ts";
import type { CommandTable } from "../command_table.ts";
import { table, wrap } from "../format.ts";

const SYNTAX = [
  'Quote names with spaces: "my file.txt". Double quotes take \\n, \\t and \\xHH.',
  "f = open a.txt keeps the descriptor as $f. ; separates commands.",
  "Tab completes, Ctrl-C cancels a command, and help COMMAND says more.",
];

/** `commands` gives the whole table, which these are part of. */
export function promptCommands(commands: () => CommandTable): CommandGroup {
  const help: Command = {
    name: "help",
    aliases: ["?"],
    parameters: "[COMMAND...]",
    summary: "list the commands, or explain one",
    run(args) {
      const words = args.from(0).map(({ text }) => text);
      const lines = words.length > 0 ? explain(commands().find(words).command, commands()) : overview(commands());
      return { result: { text: lines.join("\n") }, lines };
    },
  };
  const exit: Command = {
    name: "exit",
    aliases: ["quit"],
    parameters: "",
    summary: "leave, as Ctrl-D does",
    run(_, workspace) {
      workspace.leaving = true;
      return { result: {} };
    },
  };
  return { title: "The prompt", commands: [help, exit] };
}

function overview({ groups }: CommandTable): string[] {
  const rows = table(groups.flatMap(({ commands }) => commands).map(({ name, summary }) => [`  ${name}`, summary]));
  return [...groups.flatMap(({ title, commands }) => [title, ...rows.splice(0, commands.length)]), "", ...SYNTAX];
}

function explain(command: Command, { groups }: CommandTable): string[] {
  const { name, summary, details = [], options = {}, aliases } = command;
  const subcommands = groups.flatMap(({ commands }) => commands).filter((other) => other.name.startsWith(`${name} `));
  const rows = [
    ...Object.entries(options),
    ...subcommands.map((sub) => [`${sub.name} ${sub.parameters}`, sub.summary]),
  ];
  return [
    `usage: ${usageOf({ ...command, options: {} })}${command.options ? " [OPTION...]" : ""}`,
    ...wrap(
      `${summary[0].toUpperCase()}${summary.slice(1)}.${aliases ? ` Also written ${aliases.join(" or ")}.` : ""}`,
    ),
    ...details.length > 0 ? wrap(details.join(" ")) : [],
    ...table(rows).flatMap((line) => wrap(`  ${line}`, Math.max(...rows.map(([first]) => first.length)) + 4)),
  ];
}
