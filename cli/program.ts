import { Command, type Option, type ParseOptionsResult } from "commander";
import manifest from "../deno.json" with { type: "json" };
import { LarderError, toLarderError } from "../protocol/errors.ts";

const SWITCH_WORDS = new Map([
  ...["1", "true", "yes", "on"].map((word) => [word, true] as const),
  ...["0", "false", "no", "off"].map((word) => [word, false] as const),
]);

type Environment = (variable: string) => string | undefined;

/** The `larder` program, with no commands yet. It throws where commander would exit. */
export function newProgram(environment: Environment = (variable) => Deno.env.get(variable)): Command {
  return new LarderCommand("larder", environment)
    .description("A caching file system for slow links.")
    .version(manifest.version)
    .exitOverride()
    .showHelpAfterError("Add --help to see the usage.")
    .addHelpText("afterAll", "\nEach flag has an environment variable: LARDER_CACHE_SIZE for --cache-size.");
}

/** The environment variable that stands for a flag. */
function variableOf(option: Option): string {
  return `LARDER_${option.name().replace(/^no-/, "").replaceAll("-", "_").toUpperCase()}`;
}

/**
 * Takes each flag that the command line lacks from its variable. Commander's own support would read
 * `LARDER_OPEN=false` as true, and has no lists.
 */
class LarderCommand extends Command {
  #environment: Environment;

  constructor(name: string | undefined, environment: Environment) {
    super(name);
    this.#environment = environment;
  }

  override createCommand(name?: string): Command {
    return new LarderCommand(name, this.#environment);
  }

  override parseOptions(args: string[]): ParseOptionsResult {
    const parsed = super.parseOptions(args);
    for (const option of this.parent ? this.options : []) {
      const key = option.attributeName();
      const text = this.#environment(variableOf(option));
      if (!text || this.getOptionValueSource(key) === "cli") continue;
      try {
        this.setOptionValueWithSource(key, valueOf(option, text), "env");
      } catch (error) {
        throw toLarderError(error).during(variableOf(option));
      }
    }
    return parsed;
  }
}

function valueOf(option: Option, text: string): unknown {
  if (!option.required) {
    const value = SWITCH_WORDS.get(text.trim().toLowerCase());
    if (value === undefined) throw new LarderError("EINVAL", `${JSON.stringify(text)} is neither true nor false`);
    return value;
  }
  const words = Array.isArray(option.defaultValue) ? text.split(/[\s,]+/).filter(Boolean) : [text];
  return words.reduce<unknown>((earlier, word) => option.parseArg?.(word, earlier) ?? word, option.defaultValue);
}
