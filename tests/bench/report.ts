/** Prints a Markdown table, so that it can go into the docs as it is. */
export function printTable(title: string, header: string[], rows: (string | number)[][]) {
  const lines = [header, ...rows].map((row) => row.map(String));
  const widths = header.map((_, column) => Math.max(...lines.map((line) => line[column].length)));
  const render = (cells: string[]) => `| ${cells.map((cell, column) => cell.padEnd(widths[column])).join(" | ")} |`;
  const [head, ...body] = lines.map(render);
  console.log(["", `## ${title}`, "", head, render(widths.map((width) => "-".repeat(width))), ...body].join("\n"));
}

/** How long `work` takes, in milliseconds. */
export async function timed(work: () => Promise<unknown>) {
  const started = performance.now();
  await work();
  return performance.now() - started;
}

/** The value below which `share` of `values` lie. */
export function quantile(values: number[], share: number) {
  return values.toSorted((a, b) => a - b)[Math.min(values.length - 1, Math.floor(values.length * share))];
}

export const median = (values: number[]) => quantile(values, 0.5);

export function formatTime(ms: number) {
  return ms >= 1_000 ? `${(ms / 1_000).toFixed(2)} s` : `${Number(ms.toPrecision(3))} ms`;
}

export const verdict = (isMet: boolean) => isMet ? "met" : "MISSED";

/** A process's resident memory now, and at its highest, in bytes. Linux only. */
export function memoryOf(pid: number) {
  const status = Deno.readTextFileSync(`/proc/${pid}/status`);
  const field = (name: string) => 1024 * Number(new RegExp(`${name}:\\s*(\\d+)`).exec(status)![1]);
  return { now: field("VmRSS"), peak: field("VmHWM") };
}
