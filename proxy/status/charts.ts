import { formatDuration, formatSize } from "../../protocol/units.ts";
import { type Html, html } from "./html.ts";
import type { Sample } from "./timeline.ts";

// A chart is drawn on a square of 100 by 100, which the page stretches.
const MOST_BARS = 60;

/** The share of opens that found their content cached, in bars of equal time. A time with no opens has no bar. */
export function hitRateChart(samples: Sample[]): Html {
  const step = Math.ceil((samples.length - 1) / MOST_BARS);
  const bars: Html[] = [];
  for (let index = 0; index < samples.length - 1; index += step) {
    const [from, to] = [samples[index], samples[Math.min(index + step, samples.length - 1)]];
    const hits = to.hits - from.hits;
    const opens = hits + to.misses - from.misses;
    if (opens === 0) continue;
    const x = xOf(from, samples);
    const width = round(0.9 * (xOf(to, samples) - x));
    const height = round(100 * hits / opens);
    bars.push(html`
      <g>
        <title>${hits} of ${opens} opens</title>
        <rect class="miss" x="${x}" width="${width}" y="0" height="100" />
        <rect class="hit" x="${x}" width="${width}" y="${round(100 - height)}" height="${height}" />
      </g>
    `);
  }
  return chart("Hit rate", { samples, top: "100%", shapes: bars });
}

/** The bytes that have been kept off the link since the start. */
export function savingsChart(samples: Sample[]): Html {
  const top = samples.at(-1)!.bytesSaved;
  const points = samples.map((each) => `${xOf(each, samples)},${round(100 - 100 * each.bytesSaved / (top || 1))}`);
  const area = html`<polygon class="hit" points="0,100 ${points.join(" ")} 100,100" />`;
  return chart("Bytes saved", { samples, top: formatSize(top), shapes: [area] });
}

function chart(title: string, { samples, top, shapes }: { samples: Sample[]; top: string; shapes: Html[] }): Html {
  const span = formatDuration(Math.max(1000, Math.round(spanOf(samples) / 1000) * 1000));
  return html`
    <figure>
      <h2>${title}</h2>
      <p class="axis">${top}</p>
      <svg viewBox="0 0 100 100" preserveAspectRatio="none" role="img"
        aria-label="${title} over ${span}">${shapes}</svg>
      <p class="axis"><span>${span} ago</span><span>now</span></p>
    </figure>
  `;
}

function spanOf(samples: Sample[]): number {
  return samples.at(-1)!.at - samples[0].at;
}

function xOf(sample: Sample, samples: Sample[]): number {
  return round(100 * (sample.at - samples[0].at) / (spanOf(samples) || 1));
}

function round(number: number): number {
  return Math.round(number * 100) / 100;
}
