import { formatDuration, formatSize } from "../../protocol/units.ts";
import { printTable } from "../bench/report.ts";
import type { Violation } from "./checker.ts";
import { type Event, eventsOf } from "./history.ts";
import { TREND_NEEDS_MS, trendsOf } from "./trends.ts";

const SHOWN_OF_A_KIND = 5;

export function printSummary(events: Event[], violations: Violation[]) {
  const tally = (names: string[]) =>
    [...Map.groupBy(names.toSorted(), (name) => name)].map(([name, { length }]) => [name, length]);
  const trends = trendsOf(events);
  const side = (via: string) => via === "server" ? "server" : "proxy";
  printTable("What happened", ["Event", "Count"], [
    ["acknowledged closes", eventsOf(events, "write").filter(({ version }) => version).length],
    ["opens, stats and listings", eventsOf(events, "read").filter(({ isOld }) => !isOld).length],
    ["audits of a file's history", eventsOf(events, "audit").length],
    ["unsent files read back", eventsOf(events, "unsent").length],
    ...tally(eventsOf(events, "fault").map(({ fault, via }) => `fault: ${fault}, ${side(via)}`)),
    ...tally(eventsOf(events, "failure").map(({ cause }) => `error: ${cause}`)),
  ]);
  printTable(
    "Each process since its last start: the middle third, then the last; at rest, before the work and after it",
    ["Process", "Lived", "Memory", "Descriptors", "Descriptors at rest", "Fullest cache"],
    trends.map(({ via, span, before, after, atRest }) => {
      const usages = eventsOf(events, "usage").filter((usage) => usage.via === via);
      const fullest = usages.reduce((most, { bytes, limit }) => Math.max(most, bytes / limit), 0);
      return [
        via,
        formatDuration(span),
        `${formatSize(before.memory)}, ${formatSize(after.memory)}`,
        `${before.descriptors}, ${after.descriptors}`,
        atRest.join(", "),
        usages.length > 0 ? `${(100 * fullest).toFixed(2)}%` : "",
      ];
    }),
  );
  console.log();
  const young = trends.filter(({ span }) => span < TREND_NEEDS_MS).map(({ via }) => via);
  if (young.length > 0) {
    console.log(
      `Growth under load is judged after ${formatDuration(TREND_NEEDS_MS)}, so not for: ${young.join(", ")}.`,
    );
  }
  for (const [kind, found] of Map.groupBy(violations, ({ kind }) => kind)) {
    console.log(`VIOLATION: ${kind} (${found.length})`);
    for (const { detail } of found.slice(0, SHOWN_OF_A_KIND)) console.log(`  ${detail}`);
  }
  if (violations.length === 0) console.log("No violation.");
}
