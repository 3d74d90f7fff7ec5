import process from "node:process";
import { createInterface, type Interface } from "node:readline";
import { PassThrough } from "node:stream";

const CTRL_C = "\x03";

/** What could replace the end of a line, and that end. */
export type Completions = [candidates: string[], replaced: string];

export interface KeyboardOptions {
  complete(line: string): Promise<Completions>;
  /** Newest first. It is added to in place. */
  history: string[];
  historySize: number;
}

/**
 * The terminal's input. Keys reach the line editor only while there is a prompt, one line at a time, so what is
 * pasted or typed ahead appears at its own prompt and never among a command's output.
 */
export class Keyboard implements Disposable {
  /** Called at Ctrl-C while there is no prompt. */
  onInterrupt: () => void = () => {};
  #options: KeyboardOptions;
  #screen = process.stdout.isTTY ? process.stdout : process.stderr;
  #typed = "";
  #ended = false;
  #editor?: PassThrough;
  #prompting?: Interface;

  constructor(options: KeyboardOptions) {
    this.#options = options;
    process.stdin.setRawMode(true);
    process.stdin.setEncoding("utf8").on("data", this.#receive).on("end", this.#end).on("error", this.#end);
  }

  /** Whether the terminal has gone. */
  get ended(): boolean {
    return this.#ended;
  }

  /** One edited line. Undefined at Ctrl-D, or when `signal` aborts. */
  async ask(prompt: string, signal: AbortSignal): Promise<string | undefined> {
    if (this.#ended || signal.aborted) return undefined;
    const { complete, history, historySize } = this.#options;
    const input = this.#editor = new PassThrough();
    const lines = this.#prompting = createInterface({
      input,
      output: this.#screen,
      terminal: true,
      prompt,
      history,
      historySize,
      signal,
      completer: (line: string, done: (error: null, found: Completions) => void) => {
        complete(line).then((found) => done(null, found), () => done(null, [[], ""]));
      },
    });
    const line = await new Promise<string | undefined>((resolve) => {
      const onClose = (): void => {
        this.#screen.write("\n");
        resolve(undefined);
      };
      lines.on("close", onClose);
      lines.on("line", (line) => {
        lines.off("close", onClose);
        resolve(line);
      });
      lines.on("SIGINT", () => {
        lines.off("close", onClose).write(null, { ctrl: true, name: "e" });
        this.#screen.write("^C\n");
        resolve("");
      });
      // Suspending would take the permission to run programs, which the REPL does without.
      lines.on("SIGTSTP", () => {});
      lines.prompt();
      this.#feed();
    });
    this.#editor = this.#prompting = undefined;
    lines.close();
    return line;
  }

  /** Clears the prompt's line, if there is a prompt, for output that comes late. */
  hidePrompt(): void {
    if (this.#prompting) this.#screen.write("\r\x1b[K");
  }

  showPrompt(): void {
    this.#prompting?.prompt(true);
  }

  [Symbol.dispose](): void {
    process.stdin.off("data", this.#receive).pause();
    if (!this.#ended) process.stdin.setRawMode(false);
  }

  #receive = (keys: string): void => {
    this.#typed += keys;
    if (this.#editor) return this.#feed();
    if (!keys.includes(CTRL_C)) return;
    // As in a shell, it also drops what was typed ahead.
    this.#typed = keys.slice(keys.lastIndexOf(CTRL_C) + 1);
    this.onInterrupt();
  };

  #end = (): void => {
    this.#ended = true;
    this.#editor?.end();
  };

  /** Hands over the keys up to the first that may end the line. */
  #feed(): void {
    while (this.#editor && this.#typed !== "") {
      // deno-lint-ignore no-control-regex
      const [keys, last] = /^[^\r\n\x03\x04]*(\r\n?|[\n\x03\x04])?/.exec(this.#typed)!;
      this.#typed = this.#typed.slice(keys.length);
      this.#editor.write(keys);
      if (last !== undefined && last !== "\x04") this.#editor = undefined;
    }
  }
}
