import { median } from "../bench/report.ts";
import { type Event, eventsOf, type Sample } from "./history.ts";

/** A shorter life shows only a process warming up. */
export const TREND_NEEDS_MS = 180_000;

/**
 * For the last process of each name, its medians over the middle third of its life and over the last third, and its
 * descriptors at rest beside those that the first of that name had before the work.
 */
export function trendsOf(events: Event[]) {
  return [...Map.groupBy(eventsOf(events, "sample"), ({ via }) => via)].map(([via, all]) => {
    const samples = all.filter(({ pid }) => pid === all.at(-1)!.pid);
    const third = Math.ceil(samples.length / 3);
    return {
      via,
      span: samples.at(-1)!.at - samples[0].at,
      before: mediansOf(samples.slice(-2 * third).slice(0, third)),
      after: mediansOf(samples.slice(-third)),
      atRest: eventsOf(events, "rest").filter((rest) => rest.via === via).map(({ descriptors }) => descriptors),
    };
  });
}

function mediansOf(samples: Sample[]) {
  return {
    memory: median(samples.map(({ memory }) => memory)),
    descriptors: median(samples.map(({ descriptors }) => descriptors)),
  };
}
