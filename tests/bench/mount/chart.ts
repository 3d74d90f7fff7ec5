import { formatTime } from "../report.ts";

const COLOURS = ["#0b6bcb", "#c77700", "#7a7f87"];
const [WIDTH, MARGIN, BARS_AT, LONGEST_BAR, LINE, PANEL_GAP] = [720, 16, 76, 550, 20, 14];

interface Panel {
  title: string;
  /** Milliseconds, by name. */
  times: Record<string, number>;
}

/** One group of bars for each work. Each has a linear scale of its own, since they span four orders of magnitude. */
export function barChart(heading: string, panels: Panel[]): string {
  const text = (x: number, y: number, words: string, style = "") =>
    `<text x="${x}" y="${y}"${style}>${words.replaceAll("&", "&amp;").replaceAll("<", "&lt;")}</text>`;
  let y = MARGIN + 12;
  const shapes = [text(MARGIN, y, heading, ' fill="#555"')];
  for (const { title, times } of panels) {
    shapes.push(text(MARGIN, y += LINE + PANEL_GAP, title, ' font-weight="bold"'));
    const slowest = Math.max(...Object.values(times));
    for (const [index, [name, ms]] of Object.entries(times).entries()) {
      const width = Math.max(1, Math.round(LONGEST_BAR * ms / slowest));
      shapes.push(
        text(MARGIN, y += LINE, name),
        `<rect x="${BARS_AT}" y="${y - 12}" width="${width}" height="15" fill="${COLOURS[index]}" />`,
        text(BARS_AT + width + 6, y, formatTime(ms)),
      );
    }
  }
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${
      y + MARGIN
    }" font-family="sans-serif" font-size="13">`,
    ...[`<rect width="100%" height="100%" fill="#fff" />`, ...shapes].map((shape) => `  ${shape}`),
    "</svg>\n",
  ].join("\n");
}
