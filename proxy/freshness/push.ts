import { type Clock, MAX_TIMER_MS, pause } from "../../protocol/clock.ts";
import type { Attachment } from "../attachment.ts";
import { type Freshness, type Moment, momentOf, since } from "./freshness.ts";

/** The proxy gives up a lease this much sooner than the server counts it, for clocks that run at different rates. */
const DRIFT = 0.01;
const RENEWALS_PER_LEASE = 3;
/** A server whose leases are shorter than any round trip, or that gives none, is not flooded with requests for one. */
const SHORTEST_RENEWAL_MS = 50;
/** How long a stop waits for the server to confirm that the lease has ended. */
const FAREWELL_MS = 500;

export interface PushEvents {
  /** The server no longer tracks anything that the proxy knew. */
  forgotten(): Promise<void>;
  /** The lease ran out. What the proxy knows may still be good, if the server renews it with the same epoch. */
  lapsed(): void;
}

/** Push: whatever the server has not invalidated may be used while the lease lasts. */
export class Push implements Freshness {
  readonly mode = "push";
  #clock: Clock;
  #events: PushEvents;
  #attachment?: Attachment;
  #epoch?: number;
  /** Counted from when it was asked for, which is before the server started counting. */
  #lease?: { asked: Moment; length: number };
  #renewals?: ReturnType<typeof setInterval>;
  #lapse?: ReturnType<typeof setTimeout>;

  constructor(clock: Clock, events: PushEvents) {
    this.#clock = clock;
    this.#events = events;
  }

  trustFor(): number {
    if (!this.#lease || !this.#attachment?.isOpen) return 0;
    return this.#lease.length - since(this.#lease.asked, this.#clock);
  }

  async attaching(attachment: Attachment): Promise<void> {
    this.#reset();
    this.#attachment = attachment;
    const renewals = this.#renewals = setInterval(
      () => this.#renew(attachment).catch(() => {/* Then the lease runs out, which is safe. */}),
      Math.min(Math.max(SHORTEST_RENEWAL_MS, attachment.terms.lease / RENEWALS_PER_LEASE), MAX_TIMER_MS),
    );
    attachment.closed.then(() => clearInterval(renewals));
    await this.#renew(attachment);
  }

  async stop(): Promise<void> {
    const attachment = this.#attachment;
    this.#reset();
    await this.#events.forgotten();
    if (!attachment?.isOpen) return;
    const answered = new AbortController();
    attachment.heartbeat(false).catch(() => {/* Then the server waits it out. */}).finally(() => answered.abort());
    await pause(FAREWELL_MS, answered.signal);
  }

  async #renew(attachment: Attachment): Promise<void> {
    const asked = momentOf(this.#clock);
    const { lease, epoch } = await attachment.heartbeat(true);
    if (attachment !== this.#attachment || epoch < (this.#epoch ?? 0)) return;
    // What was known is dropped in this same turn, so the new lease never vouches for it.
    const forgetting = epoch === this.#epoch ? undefined : this.#events.forgotten();
    this.#epoch = epoch;
    if (forgetting) this.#lease = undefined;
    const length = lease * (1 - DRIFT);
    if (length - since(asked, this.#clock) > Math.max(0, this.trustFor())) {
      this.#lease = { asked, length };
      clearTimeout(this.#lapse);
      this.#lapse = setTimeout(() => this.#events.lapsed(), Math.min(this.trustFor(), MAX_TIMER_MS));
    }
    await forgetting;
  }

  #reset(): void {
    clearInterval(this.#renewals);
    clearTimeout(this.#lapse);
    this.#attachment = this.#epoch = this.#lease = undefined;
  }
}
