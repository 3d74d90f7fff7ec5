import { pause } from "../protocol/clock.ts";
import { errnoOf, LarderError, messageOf } from "../protocol/errors.ts";
import { LIMITS } from "../protocol/limits.ts";
import type { Log } from "../protocol/log.ts";
import { ConnectionLost, noTraffic, type Traffic } from "../protocol/rpc/connection.ts";
import type { Change } from "../protocol/schemas.ts";
import type { ServerMethods, ServerParams, ServerResult } from "../protocol/server_methods.ts";
import { Attachment, type AttachOptions } from "./attachment.ts";
import { Semaphore } from "./transfer/semaphore.ts";
import { Window } from "./transfer/window.ts";

const FIRST_BACKOFF_MS = 50;
const LAST_BACKOFF_MS = 3_000;
/** How often a transfer that was cut off has the server tried again. */
const RESUME_MS = 200;

export interface LinkOptions extends Pick<AttachOptions, "token" | "timeout" | "binary"> {
  /** In order of preference. */
  urls: string[];
  log: Log;
}

export interface LinkEvents {
  /** Runs before any call uses a new connection. */
  attaching(attachment: Attachment): Promise<void>;
  attached(): void;
  /** Runs before the next connection is tried. */
  detached(): Promise<void>;
  invalidated(changes: Change[]): Promise<void>;
}

/**
 * What a call does when its connection is lost. `never` suits a change that can't be repeated. `quickly` repeats it
 * if a server answers at once. `patiently` keeps trying until the time-out, and suits transfers.
 */
export type Retry = "never" | "quickly" | "patiently";

/** The way to one store: keeps a connection to one of its servers, and says clearly when there is none. */
export class Link {
  readonly traffic: Traffic = noTraffic();
  readonly down: Window = new Window(() => this.#last?.roundTrip ?? 0);
  readonly up: Window = new Window(() => this.#last?.roundTrip ?? 0);
  /** Calls made, not counting heartbeats. */
  requests = 0;
  #options: LinkOptions;
  #events: LinkEvents;
  #id = crypto.randomUUID();
  #current?: Attachment;
  #last?: Attachment;
  /** Settles when the round of attempts that is under way, or else the next one, has ended. */
  #round = Promise.withResolvers<void>();
  /** Resolves when the first attempt to connect has ended, either way. */
  readonly firstAttempt: Promise<void> = this.#round.promise;
  #isStarting = true;
  #failure = new LarderError("EHOSTUNREACH");
  /** Whether the last failure was a time-out. Calls then fail at once, and don't each wait out another. */
  #isSilent = false;
  #isTrying = false;
  #wake = new AbortController();
  #stop = new AbortController();
  #calls = new Semaphore(() => LIMITS.requestsInFlight / 2);
  #running: Promise<void>;

  constructor(options: LinkOptions, events: LinkEvents) {
    this.#options = options;
    this.#events = events;
    this.#running = this.#keepUp();
  }

  /** The connection that is up, if one is. */
  get current(): Attachment | undefined {
    return this.#current?.isOpen ? this.#current : undefined;
  }

  /** The latest connection, even if it has ended. */
  get last(): Attachment | undefined {
    return this.#last;
  }

  /** Whether the first attempt is still under way. Until it ends, what the cache holds may be of another store. */
  get isStarting(): boolean {
    return this.#isStarting;
  }

  get url(): string {
    return this.#last?.url ?? this.#options.urls[0];
  }

  /** Uses this address from the next attempt on: a member of a mesh may come back at another. */
  moveTo(url: string): void {
    if (this.#options.urls.includes(url)) return;
    this.#options = { ...this.#options, urls: [url] };
    this.#isSilent = false;
    this.#wake.abort();
  }

  call<K extends keyof ServerMethods>(method: K, params: ServerParams<K>, retry: Retry): Promise<ServerResult<K>> {
    return this.run((attachment) => attachment.call(method, params), retry);
  }

  /** Runs `work` on a connection, and again on another if that one is lost. `progress` restarts the time-out. */
  async run<T>(work: (attachment: Attachment, progress: () => void) => Promise<T>, retry: Retry): Promise<T> {
    const { timeout, urls } = this.#options;
    let deadline: number | undefined;
    let refusalDeadline: number | undefined;
    const progress = (): void => deadline = undefined;
    for (;;) {
      const attachment = this.current ?? await this.#reconnect(retry === "patiently" ? deadline : undefined);
      try {
        return await work(attachment, progress);
      } catch (error) {
        if (errnoOf(error) !== "EHOSTUNREACH") throw error;
        deadline ??= performance.now() + timeout;
        if (error instanceof ConnectionLost) {
          const isHopeless = attachment.fellSilent && urls.length === 1;
          if (retry !== "never" && !isHopeless && performance.now() < deadline) continue;
          const doubt = retry === "never" ? "; the change may or may not have been made" : "";
          throw new LarderError("EHOSTUNREACH", `the server is unreachable (${error.message})${doubt}`);
        }
        // The server answers but can't serve: it is stopping, or has lost its store. Another may do better.
        if (urls.length > 1) attachment.shun(messageOf(error));
        refusalDeadline ??= deadline;
        const mayRepeat = retry === "patiently" || (retry === "quickly" && urls.length > 1);
        if (!mayRepeat || performance.now() + RESUME_MS >= refusalDeadline) throw error;
        await pause(RESUME_MS, this.#stop.signal);
      }
    }
  }

  async close(): Promise<void> {
    this.#stop.abort();
    this.#wake.abort();
    this.#last?.close("the proxy is shutting down");
    await this.#running;
  }

  /** Has the servers tried now, whatever the back-off, and again until `deadline` if there is one. */
  async #reconnect(deadline = 0): Promise<Attachment> {
    for (let isFirst = true;; isFirst = false) {
      if (this.#stop.signal.aborted) throw new LarderError("EHOSTUNREACH", "the proxy is shutting down");
      if (this.#isSilent) throw this.#failure;
      // A round that began before this call may fail for a reason that has passed since.
      const isLate = this.#isTrying && isFirst;
      this.#wake.abort();
      await this.#round.promise;
      if (!this.current && isLate) continue;
      if (!this.current && performance.now() + RESUME_MS < deadline) await pause(RESUME_MS, this.#stop.signal);
      else if (!this.current) throw this.#failure;
      if (this.current) return this.current;
    }
  }

  async #keepUp(): Promise<void> {
    const { log } = this.#options;
    let urls = this.#options.urls;
    let backoff = FIRST_BACKOFF_MS;
    let reported: string | undefined;
    while (!this.#stop.signal.aborted) {
      const started = performance.now();
      this.#isTrying = true;
      const given = this.#options.urls;
      const attachment = this.#current = await this.#tryEach(given.length > 1 ? urls : given);
      // It has moved meanwhile, so this failure says nothing to those who wait.
      if (!attachment && given !== this.#options.urls) continue;
      this.#wake = new AbortController();
      this.#endRound();
      if (attachment) {
        log("info", "connected to the server", { url: attachment.url });
        reported = undefined;
        await this.#follow(attachment);
        // One that would only fail again goes to the back. Otherwise the order of preference holds.
        const isSuspect = attachment.fellSilent || attachment.isShunned;
        urls = isSuspect ? [...urls.filter((url) => url !== attachment.url), attachment.url] : this.#options.urls;
        if (performance.now() - started > LAST_BACKOFF_MS) backoff = FIRST_BACKOFF_MS;
      } else if (reported !== this.#failure.message && !this.#stop.signal.aborted) {
        reported = this.#failure.message;
        log("warn", "cannot reach the server; will keep trying", { reason: reported });
      }
      if (this.#stop.signal.aborted) break;
      await pause(backoff * (0.5 + Math.random() / 2) - (performance.now() - started), this.#wake.signal);
      backoff = Math.min(LAST_BACKOFF_MS, 2 * backoff);
    }
    this.#endRound();
  }

  #endRound(): void {
    this.#isTrying = this.#isStarting = false;
    this.#round.resolve();
    this.#round = Promise.withResolvers();
  }

  async #tryEach(urls: string[]): Promise<Attachment | undefined> {
    let timedOut = false;
    for (const url of urls) {
      const started = performance.now();
      let attachment: Attachment | undefined;
      try {
        attachment = this.#last = await Attachment.open(url, {
          ...this.#options,
          proxy: this.#id,
          traffic: this.traffic,
          signal: this.#stop.signal,
          invalidated: (changes) => this.#events.invalidated(changes),
          admit: (call) => {
            this.requests++;
            return this.#calls.run(1, call);
          },
        });
        await this.#events.attaching(attachment);
        if (this.#stop.signal.aborted) throw new LarderError("ECANCELED");
        this.#isSilent = false;
        return attachment;
      } catch (error) {
        attachment?.close("it could not be set up");
        timedOut ||= performance.now() - started >= 0.9 * this.#options.timeout;
        this.#failure = errnoOf(error) === "EACCES"
          ? new LarderError("EACCES", `the server refused the proxy (${messageOf(error)})`)
          : new LarderError("EHOSTUNREACH", `the server is unreachable (${messageOf(error)})`);
      }
    }
    this.#isSilent = timedOut;
    return undefined;
  }

  /** Lasts as long as the connection. */
  async #follow(attachment: Attachment): Promise<void> {
    this.#events.attached();
    const reason = await attachment.closed;
    this.#failure = new LarderError("EHOSTUNREACH", `the server is unreachable (${reason})`);
    if (attachment.fellSilent) {
      this.#isSilent = this.#options.urls.length === 1;
      this.down.collapse();
      this.up.collapse();
    }
    if (!this.#stop.signal.aborted) this.#options.log("warn", "lost the server", { url: attachment.url, reason });
    await this.#events.detached();
  }
}
