import { pause } from "../../protocol/clock.ts";
import { LarderError } from "../../protocol/errors.ts";
import { escapeText } from "../escaping.ts";
import { executeLine, toFailure } from "../execute.ts";
import type { Workspace } from "../workspace.ts";
import { complete } from "./completion.ts";
import { Keyboard } from "./keyboard.ts";
import { HISTORY_SIZE, LineHistory } from "./line_history.ts";

/** How long the prompt waits for a cancelled command to wind down, and Tab for the proxy. */
const WIND_DOWN_MS = 1000;
const COMPLETION_MS = 2000;

/** Prompts on the terminal until the user leaves or `stop` aborts, and returns the exit status. */
export async function converse(workspace: Workspace, stop: AbortSignal): Promise<number> {
  const { output } = workspace;
  const history = new LineHistory();
  using keyboard = new Keyboard({
    history: history.lines,
    historySize: HISTORY_SIZE,
    complete: async (line) => await within(COMPLETION_MS, complete(line, workspace)) ?? [[], ""],
  });
  output.beforePrint = () => keyboard.hidePrompt();
  output.warn([`Connected to ${workspace.link.url}. Type help for the commands, or exit to leave.`]);
  const running = new Set<Promise<unknown>>();
  for (let warned = false; !stop.aborted && !keyboard.ended;) {
    const place = workspace.directory === "" ? "" : ` /${escapeText(workspace.directory)}`;
    const line = await keyboard.ask(`larder${place}> `, stop);
    if (line?.trim() === "") continue;
    if (line !== undefined) {
      history.save(line);
      await runLine(line, { workspace, keyboard, running, stop });
    }
    const isLeaving = line === undefined || workspace.leaving;
    workspace.leaving = false;
    const unpublished = workspace.unpublished();
    if (isLeaving && (warned || unpublished.length === 0)) break;
    if (isLeaving) output.warn([...unpublished, "close publishes them. To leave and drop them, exit again."]);
    warned = isLeaving;
  }
  // A command that outlived its Ctrl-C fails now, and removes its temporary files.
  workspace.link.close();
  await within(WIND_DOWN_MS, Promise.all(running));
  return stop.aborted ? 1 : 0;
}

interface Conversation {
  workspace: Workspace;
  keyboard: Keyboard;
  running: Set<Promise<unknown>>;
  stop: AbortSignal;
}

/** Returns when the line has run, or soon after Ctrl-C even if the proxy has yet to answer. */
async function runLine(line: string, { workspace, keyboard, running, stop }: Conversation): Promise<void> {
  const cancel = new AbortController();
  const signal = AbortSignal.any([cancel.signal, stop]);
  const interrupted = Promise.withResolvers<void>();
  signal.addEventListener("abort", () => interrupted.resolve());
  keyboard.onInterrupt = () => cancel.abort(new LarderError("ECANCELED"));
  const work = (async () => {
    // If this fails, the line still runs: help and exit need no proxy.
    if (!workspace.link.isOpen) await workspace.reconnect().catch((error) => workspace.output.failed(toFailure(error)));
    await executeLine(line, workspace, { signal });
    return true;
  })();
  running.add(work);
  work.then(() => running.delete(work));
  await Promise.race([work, interrupted.promise]);
  if (await within(WIND_DOWN_MS, work)) return;
  workspace.output.warn(["cancelled; a request that the proxy has begun may still take effect, and will be reported"]);
  work.then(() => keyboard.showPrompt());
}

/** What `work` gives, or undefined if it takes longer than `ms`. */
async function within<T>(ms: number, work: Promise<T>): Promise<T | undefined> {
  const done = new AbortController();
  try {
    return await Promise.race([work, pause(ms, done.signal).then(() => undefined)]);
  } finally {
    done.abort();
  }
}
