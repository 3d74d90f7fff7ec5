import { type Command, Option } from "commander";
import { LarderError, messageOf, toLarderError } from "../../protocol/errors.ts";

export interface FlagOptions<T> {
  /** Throws a `LarderError` for text that it can't read. */
  parse?: (text: string) => T;
  /** The default, as a user would write it. */
  preset?: string;
}

/** A flag with a value. Its errors, unlike commander's, repeat the value only if `parse` does: it may be a secret. */
export function flag<T>(spelling: string, description: string, { parse, preset }: FlagOptions<T> = {}): Option {
  const option = new Option(spelling, description);
  const read = (text: string): T | string => {
    try {
      if (text === "") throw new LarderError("EINVAL", "the value is empty");
      return parse ? parse(text) : text;
    } catch (error) {
      throw toLarderError(error).during(`--${option.name()}`);
    }
  };
  return (preset === undefined ? option : option.default(read(preset), preset)).argParser(read);
}

/** A flag that may be given several times. Its variable holds the values with commas or spaces between them. */
export function repeatedFlag<T>(spelling: string, description: string, options: FlagOptions<T> = {}): Option {
  const option = flag(spelling, description, options);
  const read = option.parseArg!;
  const preset = options.preset === undefined ? [] : [option.defaultValue];
  return option
    .default(preset, options.preset ?? "none")
    .argParser((text, earlier: unknown[]) => [...earlier === preset ? [] : earlier, read(text, undefined)]);
}

export function addFlags(command: Command, ...groups: Option[][]): Command {
  for (const option of groups.flat()) command.addOption(option);
  return command;
}

/** Reads one of some words, in any letter case. */
export function oneOf<T extends string>(words: readonly T[]): (text: string) => T {
  return (text) => {
    const word = words.find((word) => word === text.trim().toLowerCase());
    if (word === undefined) throw new LarderError("EINVAL", `${JSON.stringify(text)} is none of ${words.join(", ")}`);
    return word;
  };
}

/** Reads the file that a flag names, and says which flag and file a failure is about. */
export function readFlagFile<T>(name: string, path: string, parse: (bytes: Uint8Array) => T): T {
  try {
    return parse(Deno.readFileSync(path));
  } catch (error) {
    const failure = toLarderError(error);
    const isUnexplained = failure.errno === "EIO" && failure !== error;
    throw (isUnexplained ? new LarderError("EIO", messageOf(error)) : failure).during(`${name} ${path}`);
  }
}
