import { pause } from "../../protocol/clock.ts";
import { formatDuration, formatSize } from "../../protocol/units.ts";
import type { Output } from "../output.ts";

/** A transfer that is over sooner shows nothing. */
const REDRAW_MS = 200;
const BAR_WIDTH = 24;

/** A transfer's progress bar, on standard error if that is a terminal. */
export class Progress implements Disposable {
  /** Shown in place of the bar, until the total is known. */
  note?: string;
  /** Estimates the bytes that have arrived, where that lags behind those handed over. Asked before each redraw. */
  gauge?: () => Promise<number>;
  #output: Output;
  #stopped = new AbortController();
  #started = performance.now();
  #total?: number;
  #done = 0;

  constructor(output: Output) {
    this.#output = output;
    if (output.statusWidth > 0) this.#draw(this.#stopped.signal);
  }

  get bytes(): number {
    return this.#done;
  }

  expect(total: number): void {
    this.#total = total;
    this.#started = performance.now();
  }

  advance(bytes: number): void {
    this.#done += bytes;
  }

  /** Stops drawing, and clears the line. */
  stop(): void {
    if (this.#stopped.signal.aborted) return;
    this.#stopped.abort();
    this.#output.status("");
  }

  [Symbol.dispose](): void {
    this.stop();
  }

  async #draw(stopped: AbortSignal): Promise<void> {
    while (!stopped.aborted) {
      await pause(REDRAW_MS, stopped);
      const arrived = stopped.aborted ? undefined : await this.gauge?.().catch(() => undefined);
      if (!stopped.aborted) this.#output.status(this.#line(Math.min(this.#done, arrived ?? Infinity)));
    }
  }

  #line(done: number): string {
    if (this.#total === undefined) return this.note ?? "";
    const total = Math.max(this.#total, this.#done);
    const share = total === 0 ? 1 : done / total;
    const bar = "#".repeat(Math.floor(share * BAR_WIDTH)).padEnd(BAR_WIDTH, "-");
    const perMs = done / (performance.now() - this.#started);
    const left = formatDuration(Math.ceil((total - done) / perMs / 1000) * 1000);
    const pace = done > 0 && done < total ? `${formatSize(1000 * perMs)}/s, ${left} left` : "";
    const note = done === 0 && this.#done > 0 ? `${formatSize(this.#done)} handed to the proxy` : pace;
    return `[${bar}] ${Math.floor(100 * share)}% of ${formatSize(total)}  ${note}`;
  }
}
