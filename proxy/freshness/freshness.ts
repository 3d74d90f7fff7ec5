import type { Clock } from "../../protocol/clock.ts";
import type { Mode } from "../../protocol/schemas.ts";
import type { Attachment } from "../attachment.ts";

/** An instant by both clocks. */
export interface Moment {
  wall: number;
  monotonic: number;
}

export function momentOf(clock: Clock): Moment {
  return { wall: clock.now(), monotonic: clock.monotonic() };
}

/** The time since `moment`. The monotonic clock misses a suspend and the wall clock can be set back: take the longer. */
export function since(moment: Moment, clock: Clock): number {
  return Math.max(clock.now() - moment.wall, clock.monotonic() - moment.monotonic);
}

/** Decides for how long a proxy may rely on what its server said. */
export interface Freshness {
  readonly mode: Mode;
  /** For how many more milliseconds an answer that was asked for at `asked` may be used. 0 or less: not at all. */
  trustFor(asked: Moment): number;
  /** Runs before any call uses a new connection. */
  attaching(attachment: Attachment): Promise<void>;
  /** Ends its timers, and whatever it has asked of the server. */
  stop(): Promise<void>;
}

/** Check-on-use: nothing is relied on, so every open asks. */
export const CHECK: Freshness = {
  mode: "check",
  trustFor: () => 0,
  attaching: () => Promise.resolve(),
  stop: () => Promise.resolve(),
};
