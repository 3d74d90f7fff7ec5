import { Buffer, isUtf8 } from "node:buffer";
import { LarderError } from "../protocol/errors.ts";
import { parseSize } from "../protocol/units.ts";
import { type Command, optionsOf, parametersOf, usageOf } from "./command.ts";
import { quote } from "./escaping.ts";
import { AdvisedError } from "./output.ts";
import type { Word } from "./parser.ts";
import { didYouMean } from "./suggestion.ts";
import type { Workspace } from "./workspace.ts";

/** What was given for one parameter or option. Each getter reads it as one type, or says why it is not that. */
export class Value {
  readonly bytes: Uint8Array;
  #name: string;
  #workspace: Workspace;

  constructor(bytes: Uint8Array, { name, workspace }: { name: string; workspace: Workspace }) {
    this.bytes = bytes;
    this.#name = name;
    this.#workspace = workspace;
  }

  get text(): string {
    if (!isUtf8(this.bytes)) throw new LarderError("EINVAL", `${this.#name} is not valid UTF-8`);
    return textOf(this);
  }

  /** A remote path, from the working directory unless it starts with a slash. */
  get path(): string {
    return this.#workspace.resolve(this.text);
  }

  get integer(): number {
    const number = /^[-+]?\d+$/.test(this.text) ? Number(this.text) : NaN;
    if (Number.isSafeInteger(number)) return number;
    throw new LarderError("EINVAL", `${this.#name} must be a whole number, not ${quote(this.text)}`);
  }

  /** A count of bytes such as `100` or `-4KiB`. */
  get size(): number {
    return /^[-+]/.test(this.text) ? Number(`${this.text[0]}1`) * parseSize(this.text.slice(1)) : parseSize(this.text);
  }

  /** One of `choices`, in any letter case. */
  oneOf<const T extends string>(choices: readonly T[]): T {
    const spelled = this.text.toLowerCase().replace("-", "_");
    const choice = choices.find((choice) => choice === spelled);
    if (choice) return choice;
    throw new LarderError(
      "EINVAL",
      `${quote(this.text)} is not one of ${choices.join(", ")}${didYouMean(spelled, choices)}`,
    );
  }
}

/** A command's words, checked against its parameters and options, with variables filled in. */
export class Arguments {
  #positional: Value[] = [];
  #options = new Map<string, Value>();

  constructor(words: Word[], { command, workspace }: { command: Command; workspace: Workspace }) {
    const parameters = parametersOf(command);
    const options = optionsOf(command);
    const misuse = (cause: string): LarderError =>
      new AdvisedError(new LarderError("EINVAL", `${command.name}: ${cause}`), [`usage: ${usageOf(command)}`]);
    for (let at = 0; at < words.length; at++) {
      const word = words[at];
      if (!isOption(word)) {
        const parameter = parameters[this.#positional.length] ?? parameters.find(({ repeats }) => repeats);
        if (!parameter) throw misuse(`${quote(textOf(word))} is one word too many; put a name with spaces in quotes`);
        this.#positional.push(new Value(expand(word, workspace), { name: parameter.name, workspace }));
        continue;
      }
      const [spelled, attached] = textOf(word).split(/=(.*)/s);
      const name = spelled.toLowerCase();
      if (!options.has(name)) throw misuse(`there is no option ${spelled}${didYouMean(name, options.keys())}`);
      if (!options.get(name) && attached !== undefined) throw misuse(`${name} takes no value`);
      const value = options.get(name) && attached === undefined
        ? words[++at]
        : { ...word, bytes: Buffer.from(attached ?? "") };
      if (!value) throw misuse(`${name} needs a value`);
      this.#options.set(name, new Value(expand(value, workspace), { name, workspace }));
    }
    const missing = parameters[this.#positional.length];
    if (missing && !missing.optional) throw misuse(`${missing.name} is missing`);
  }

  /** A required parameter. */
  at(index: number): Value {
    return this.#positional[index];
  }

  optional(index: number): Value | undefined {
    return this.#positional[index];
  }

  /** The parameters from `index` on. */
  from(index: number): Value[] {
    return this.#positional.slice(index);
  }

  option(flag: string): Value | undefined {
    return this.#options.get(flag);
  }

  /** True or undefined, so that a flag that was not given is left out of a call. */
  flag(flag: string): true | undefined {
    return this.#options.has(flag) || undefined;
  }
}

export function textOf({ bytes }: { bytes: Uint8Array }): string {
  return Buffer.from(bytes).toString();
}

/** A negative number is no option, and nor is anything in quotes. */
export function isOption(word: Word): boolean {
  return word.bare && /^--?[a-z]/i.test(textOf(word));
}

function expand(word: Word, { variables }: Workspace): Uint8Array {
  const name = word.bare ? /^\$([A-Za-z_]\w*)$/.exec(textOf(word))?.[1] : undefined;
  if (name === undefined) return word.bytes;
  const value = variables.get(name);
  if (value !== undefined) return Buffer.from(value);
  throw new LarderError("EINVAL", `$${name} is not set${didYouMean(`$${name}`, variables.keys().map((n) => `$${n}`))}`);
}
