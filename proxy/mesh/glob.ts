import { LarderError } from "../../protocol/errors.ts";
import { MESH_LIMITS } from "../../protocol/limits.ts";
import { nameOf, namesOf } from "../../protocol/paths.ts";

/** Matches any run of items: `*` among characters, and `**` among names. */
const ANY = Symbol("any run");
type Step<T> = typeof ANY | ((item: T) => boolean);

/** An escaped character, a set in brackets, or any other character. */
const TOKEN = /\\(.)|\[([!^]?)(.[^\]]*)\]|./gsu;

/**
 * A pattern of `*`, `?`, `[a-z]`, `**` and `\`. With no slash it is matched against a file's name, and with one
 * against its whole path. Patterns come from other members, so it takes no more than pattern × path steps, which
 * libraries that translate to regular expressions don't promise.
 */
export class Glob {
  #text: string;
  #isAnchored: boolean;
  #steps: Step<string>[];

  constructor(pattern: string) {
    checkPattern(pattern);
    const names = pattern.split("/").filter((name) => name !== "" && name !== ".");
    this.#text = names.join("/");
    this.#isAnchored = pattern.includes("/");
    this.#steps = names.map((name) => name === "**" ? ANY : nameStep(name));
  }

  /** A name such as `a[1].txt` also matches itself. */
  matches(path: string): boolean {
    const subject = this.#isAnchored ? path : nameOf(path);
    return subject === this.#text || follows(this.#steps, namesOf(subject));
  }

  /** False only if nothing below `directory` can match. */
  mayMatchBelow(directory: string): boolean {
    if (!this.#isAnchored || this.#text.startsWith(`${directory}/`)) return true;
    for (const [depth, name] of namesOf(directory).entries()) {
      const step = this.#steps[depth];
      if (step === ANY) return true;
      if (depth >= this.#steps.length - 1 || !step(name)) return false;
    }
    return true;
  }
}

export function checkPattern(pattern: string): void {
  if (pattern === "" || pattern.length > MESH_LIMITS.patternChars) {
    throw new LarderError("EINVAL", `a pattern must have from 1 to ${MESH_LIMITS.patternChars} characters`);
  }
}

function nameStep(pattern: string): (name: string) => boolean {
  const steps = [...pattern.matchAll(TOKEN)].map(([token, escaped, negation, set]): Step<string> => {
    if (token === "*") return ANY;
    if (token === "?") return () => true;
    if (set === undefined) return (character) => character === (escaped ?? token);
    const ranges = [...set.matchAll(/(.)(?:-(.))?/gsu)].map(([, low, high = low]) => [codeOf(low), codeOf(high)]);
    return (character) =>
      ranges.some(([low, high]) => low <= codeOf(character) && codeOf(character) <= high) === !negation;
  });
  return (name) => follows(steps, [...name]);
}

function codeOf(character: string): number {
  return character.codePointAt(0)!;
}

/** After a mismatch only the latest `ANY` takes more: whatever an earlier one could take, that one can too. */
function follows<T>(steps: Step<T>[], items: T[]): boolean {
  let at = 0;
  let retry: { at: number; index: number } | undefined;
  for (let index = 0; index < items.length;) {
    const step = steps.at(at);
    if (step === ANY) retry = { at: ++at, index };
    else if (step?.(items[index])) [at, index] = [at + 1, index + 1];
    else if (retry) [at, index] = [retry.at, ++retry.index];
    else return false;
  }
  return steps.slice(at).every((step) => step === ANY);
}
