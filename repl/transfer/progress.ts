import { formatDuration, formatSize } from "../../protocol/units.ts";
import type { Output } from "../output.ts";

/** A transfer that is over sooner shows nothing. */
const REDRAW_MS = 200;
const BAR_WIDTH = 24;

/** A transfer's progress bar, on standard error if that is a terminal. */
export class Progress implements Disposable {
  /** Shown in place of the rate and the time left, while those mean nothing. */
  note?: string;
  #output: Output;
  #timer: ReturnType<typeof setInterval>;
  #started = performance.now();
  #total?: number;
  #done = 0;

  constructor(output: Output) {
    this.#output = output;
    this.#timer = setInterval(() => output.status(this.#line()), REDRAW_MS);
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
    clearInterval(this.#timer);
    this.#output.status("");
  }

  [Symbol.dispose](): void {
    this.stop();
  }

  #line(): string {
    if (this.#total === undefined) return this.note ?? "";
    const total = Math.max(this.#total, this.#done);
    const share = total === 0 ? 1 : this.#done / total;
    const bar = "#".repeat(Math.floor(share * BAR_WIDTH)).padEnd(BAR_WIDTH, "-");
    const perMs = this.#done / (performance.now() - this.#started);
    const left = formatDuration(Math.ceil((total - this.#done) / perMs / 1000) * 1000);
    const pace = this.#done > 0 && this.#done < total ? `${formatSize(1000 * perMs)}/s, ${left} left` : "";
    return `[${bar}] ${Math.floor(100 * share)}% of ${formatSize(total)}  ${this.note ?? pace}`;
  }
}
