import { LIMITS } from "../../protocol/limits.ts";
import { isOption, textOf } from "../arguments.ts";
import { optionsOf, parametersOf } from "../command.ts";
import { COMMANDS } from "../commands/all.ts";
import { escapeText, quote } from "../escaping.ts";
import { scanLine, type Word } from "../parser.ts";
import { expandHome } from "../transfer/local_files.ts";
import type { Workspace } from "../workspace.ts";
import type { Completions } from "./keyboard.ts";

/** The word being completed, and the parameters before it. */
interface Gap {
  typed: string;
  before: string[];
  workspace: Workspace;
}

const remotePaths = (gap: Gap) =>
  paths(gap, (directory) => gap.workspace.client.list(gap.workspace.resolve(directory)));

/** Whole words that could stand for a parameter, by its name. A directory ends in a slash. */
const SOURCES: Record<string, (gap: Gap) => string[] | Promise<string[]>> = {
  PATH: remotePaths,
  FROM: remotePaths,
  TO: remotePaths,
  REMOTE: remotePaths,
  TARGET: remotePaths,
  LOCAL: (gap) => paths(gap, localEntries),
  FD: ({ workspace }) => [...workspace.descriptors.keys()].map(String),
  COMMAND: ({ before }) => COMMANDS.namesAfter(before[0]),
  ID: async ({ workspace }) => (await firstOf(workspace.client.listUnsent())).map(({ id }) => id),
  VERSION: async ({ before, workspace }) =>
    (await firstOf(workspace.client.history(workspace.resolve(before[0])))).map(({ version }) => `${version}`),
};

/** What Tab offers at the end of `line`. */
export async function complete(line: string, workspace: Workspace): Promise<Completions> {
  const { words } = scanLine(line).at(-1)!;
  const current = words.at(-1)?.end === line.length ? words.pop() : undefined;
  const spelled = current ? line.slice(current.start) : "";
  const typed = current ? textOf(current) : "";
  const candidates = current?.bare && typed.startsWith("$")
    ? [...workspace.variables.keys()].map((name) => `$${name}`)
    : await candidatesAfter(words, { typed, workspace });
  const endings = candidates.filter((candidate) => candidate.startsWith(typed)).sort()
    .map((candidate) => spellEnding(candidate, { from: typed.length, open: current?.unclosed }));
  // A list of choices shows names without the directory that they share.
  const shown = spelled.slice(spelled.lastIndexOf("/") + 1);
  return [endings.map((ending) => shown + ending), shown];
}

async function candidatesAfter(words: Word[], gap: Omit<Gap, "before">): Promise<string[]> {
  const texts = words.map(textOf);
  if (words.length === 0) return COMMANDS.namesAfter();
  if (words.length === 1 && COMMANDS.namesAfter(texts[0]).length > 0) return COMMANDS.namesAfter(texts[0]);
  const { command, length } = COMMANDS.find(texts);
  const options = optionsOf(command);
  if (gap.typed.startsWith("-")) return [...options.keys()];
  const valueAfter = (at: number): string | undefined => isOption(words[at]) ? options.get(texts[at]) : undefined;
  const before = texts.filter((_, at) => at >= length && !isOption(words[at]) && !valueAfter(at - 1));
  const parameters = parametersOf(command);
  const parameter = parameters[before.length] ?? parameters.find(({ repeats }) => repeats);
  const name = valueAfter(words.length - 1) ?? parameter?.name ?? "";
  return await SOURCES[name]?.({ ...gap, before }) ?? name.split("|").filter((choice) => /^[a-z]/.test(choice));
}

/** The rest of `candidate`, spelled to go on from what was typed, inside the quote that is `open` if there is one. */
function spellEnding(candidate: string, { from, open }: { from: number; open?: string }): string {
  const rest = candidate.slice(from);
  const end = candidate.endsWith("/") ? "" : `${open ?? ""} `;
  const inQuotes = (text: string): string => escapeText(text.replace(/["\\]/g, "\\$&"));
  if (open === '"') return inQuotes(rest) + end;
  // Double quotes may start anywhere in a word, so they can carry what the present spelling can't.
  if (open === "'") return /'/.test(rest) || escapeText(rest) !== rest ? `'"${inQuotes(rest)}" ` : rest + end;
  const isAwkward = rest.includes("\\") || escapeText(rest) !== rest || (from === 0 && quote(rest[0]) !== rest[0]);
  return (isAwkward ? `"${inQuotes(rest)}"` : rest.replace(/[\s";]/g, "\\$&")) + end;
}

type Lister = (directory: string) => AsyncIterable<{ name: string; kind: string }>;

async function paths({ typed }: Gap, list: Lister): Promise<string[]> {
  const directory = typed.slice(0, typed.lastIndexOf("/") + 1);
  const found: string[] = [];
  for await (const { name, kind } of list(directory)) {
    const path = directory + name + (kind === "directory" ? "/" : "");
    if (path.startsWith(typed) && found.push(path) === LIMITS.pageEntries) break;
  }
  return found;
}

async function* localEntries(directory: string): AsyncGenerator<{ name: string; kind: string }> {
  for await (const { name, isDirectory } of Deno.readDir(expandHome(directory) || ".")) {
    yield { name, kind: isDirectory ? "directory" : "file" };
  }
}

async function firstOf<T>(items: AsyncIterable<T>): Promise<T[]> {
  const first: T[] = [];
  for await (const item of items) if (first.push(item) === LIMITS.pageEntries) break;
  return first;
}
