import type { Neighbour, ProxyStats, UnsentEntry } from "../../protocol/client_methods.ts";
import { formatDuration, formatSize } from "../../protocol/units.ts";
import { hitRateChart, savingsChart } from "./charts.ts";
import type { Contents } from "./contents.ts";
import { type Content, type Html, html } from "./html.ts";
import { STYLE } from "./style.ts";
import type { Sample } from "./timeline.ts";

const REFRESH_SECONDS = 5;
const MOST_ROWS = 50;

/** All that the page shows. Its lists hold only what the viewer's token may see. */
export interface Status {
  stats: ProxyStats;
  samples: Sample[];
  contents: Contents;
  open: { path: string; size: number; dirty: boolean }[];
  unsent: Pick<UnsentEntry, "id" | "path" | "size" | "reason">[];
  /** Absent outside a mesh. */
  neighbours?: Neighbour[];
}

/** The whole page. It has no script and loads nothing. */
export function statusPage(status: Status): Html {
  const { stats, samples, contents, open, unsent, neighbours } = status;
  return html`
    <!DOCTYPE html>
    <html lang="en">
      <head>
        <meta charset="utf-8">
        <meta name="viewport" content="width=device-width, initial-scale=1">
        <meta http-equiv="refresh" content="${REFRESH_SECONDS}">
        <link rel="icon" href="data:,">
        <title>Larder proxy</title>
        ${STYLE}
      </head>
      <body>
        <h1>Larder proxy</h1>
        <main>
          <div class="row">${linkCard(stats)}${freshnessCard(stats)}${hitCard(stats)}${savingsCard(stats)}</div>
          ${unsent.length > 0 && unsentSection(unsent)} ${cacheSection(stats, contents)}
          <div class="row">${hitRateChart(samples)}${savingsChart(samples)}</div>
          ${largestSection(contents)} ${openSection(open)} ${neighbours && neighbourSection(neighbours)}
          ${unsent.length === 0 && unsentSection(unsent)}
        </main>
      </body>
    </html>
  `;
}

function linkCard({ server }: ProxyStats): Html {
  const figure = server?.connected ? html`<span class="good">Connected</span>` : html`<span class="bad">Away</span>`;
  const trip = server?.roundTripMs === undefined ? "" : `, ${server.roundTripMs.toFixed(1)}\u00a0ms round trip`;
  return card("Server", figure, [name(server?.url ?? ""), trip]);
}

function freshnessCard({ mode, leaseMs }: ProxyStats): Html {
  const notes = {
    check: "Every open asks the server",
    pull: "A copy is trusted for its time-to-refresh",
    push: leaseMs ? `Lease held, ${formatDuration(leaseMs)} left` : "No lease: every open asks the server",
  };
  return card("Mode", mode, notes[mode]);
}

function hitCard({ hits, misses }: ProxyStats): Html {
  const opens = hits + misses;
  return card("Hit rate", opens > 0 ? percent(hits, opens) : "–", `${number(hits)} of ${counted(opens, "open")}`);
}

function savingsCard({ bytesSaved, bytesReceived, bytesSent }: ProxyStats): Html {
  const moved = `The link carried ${formatSize(bytesReceived)} down and ${formatSize(bytesSent)} up`;
  return card("Saved", formatSize(bytesSaved), moved);
}

function cacheSection({ cache: { used, limit, entries, evictions } }: ProxyStats, { folders }: Contents): Html {
  const named = folders.reduce((sum, { bytes }) => sum + bytes, 0);
  // A file that is still arriving takes less space than its size.
  const scale = 100 / limit * Math.min(1, used / (named || 1));
  const segment = (kind: string, bytes: number): Html =>
    html`<span class="${kind}" style="width: ${(bytes * scale).toFixed(2)}%"></span>`;
  const segments = folders.map(({ bytes }, index) => segment(`c${index}`, bytes));
  const rows = folders.map(({ path, files, bytes }, index): Content[] => [
    [html`<span class="key c${index}"></span>`, name(`${path}/`)],
    number(files),
    formatSize(bytes),
  ]);
  if (used > named) rows.push([[html`<span class="key rest"></span>`, "Other"], "", formatSize(used - named)]);
  const fullness = `${formatSize(used)} of ${formatSize(limit)} (${percent(used, limit)})`;
  const counts = `${counted(entries, "file")}, ${number(evictions)} evicted so far`;
  return section("Cache", [
    html`<p><span class="figure">${fullness}</span> <span class="quiet">${counts}</span></p>`,
    html`<div class="bar">${segments}${segment("rest", Math.max(0, used - named))}</div>`,
    table(["Folder", "Files", "Size"], rows),
  ]);
}

function largestSection({ largest }: Contents): Html {
  const rows = largest.map((copy) => [name(copy.path), copy.private ? "private" : copy.state, formatSize(copy.size)]);
  return section("Largest copies", table(["File", "State", "Size"], rows));
}

function openSection(open: Status["open"]): Html {
  const rows = open.map(({ path, size, dirty }) => [name(path), dirty ? "unpublished" : "none", formatSize(size)]);
  return section("Open files", table(["File", "Writes", "Size"], rows));
}

function unsentSection(unsent: Status["unsent"]): Html {
  const advice =
    html`<p class="bad">These exist only in this cache. In the REPL, "unsent" retries or discards them.</p>`;
  const rows = unsent.map(({ id, path, size, reason }) => [
    [name(path), html`<p class="quiet">${name(reason)}</p>`],
    id,
    formatSize(size),
  ]);
  return section("Unsent files", [rows.length > 0 && advice, table(["File", "Id", "Size"], rows)]);
}

function neighbourSection(neighbours: Neighbour[]): Html {
  const rows = neighbours.map((each) => [name(each.name), each.url, each.connected ? "connected" : "away"]);
  return section("Neighbours", table(["Name", "Address", "Link"], rows));
}

function card(title: string, figure: Content, note: Content): Html {
  return section(title, [html`<p class="figure">${figure}</p>`, html`<p class="quiet">${note}</p>`]);
}

function section(title: string, body: Content): Html {
  return html`<section><h2>${title}</h2>${body}</section>`;
}

function table(heads: string[], rows: Content[][]): Content {
  if (rows.length === 0) return html`<p class="quiet">None.</p>`;
  const head = heads.map((text) => html`<th scope="col">${text}</th>`);
  const body = rows.slice(0, MOST_ROWS).map((cells) => html`<tr>${cells.map((cell) => html`<td>${cell}</td>`)}</tr>`);
  return [
    html`<table><tr>${head}</tr>${body}</table>`,
    rows.length > MOST_ROWS && html`<p class="quiet">More are not shown.</p>`,
  ];
}

/** Text that a user chose, kept apart from the direction of the text around it. */
function name(text: string): Html {
  return html`<bdi>${text}</bdi>`;
}

function number(count: number): string {
  return count.toLocaleString("en");
}

function counted(count: number, noun: string): string {
  return `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
}

function percent(part: number, whole: number): string {
  return `${Math.round(100 * part / whole)}%`;
}
