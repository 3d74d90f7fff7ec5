import { homedir } from "node:os";
import { dirname, join } from "node:path";
import process from "node:process";
import { linesOf } from "../../protocol/text.ts";

export const HISTORY_SIZE = 1000;

/** The lines typed in earlier runs. A prompt works without them, so a file that can't be used is no error. */
export class LineHistory {
  /** Newest first. */
  readonly lines: string[] = [];
  #path?: string;

  constructor() {
    try {
      this.#path = join(process.env.XDG_STATE_HOME || join(homedir(), ".local", "state"), "larder", "history");
      Deno.mkdirSync(dirname(this.#path), { recursive: true, mode: 0o700 });
      const saved = linesOf(Deno.readTextFileSync(this.#path));
      const kept = saved.slice(-HISTORY_SIZE);
      this.lines = kept.toReversed();
      if (saved.length > 2 * HISTORY_SIZE) Deno.writeTextFileSync(this.#path, `${kept.join("\n")}\n`);
    } catch {
      // See above.
    }
  }

  /** Appends, so that prompts that run side by side keep each other's lines. A leading space keeps a line out. */
  save(line: string): void {
    if (this.#path === undefined || !/^\S/.test(line)) return;
    try {
      Deno.writeTextFileSync(this.#path, `${line}\n`, { append: true, mode: 0o600 });
    } catch {
      this.#path = undefined;
    }
  }
}
