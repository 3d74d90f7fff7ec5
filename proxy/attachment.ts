import { MAX_TIMER_MS } from "../protocol/clock.ts";
import { errnoOf, LarderError } from "../protocol/errors.ts";
import type { Connection } from "../protocol/rpc/connection.ts";
import { dial, type DialOptions } from "../protocol/rpc/dial.ts";
import type { Remote } from "../protocol/rpc/methods.ts";
import type { Change } from "../protocol/schemas.ts";
import {
  HOLDER_METHODS,
  SERVER_METHODS,
  type ServerMethods,
  type ServerParams,
  type ServerResult,
} from "../protocol/server_methods.ts";
import { formatDuration } from "../protocol/units.ts";

export interface AttachOptions extends DialOptions {
  /** How long the server may be silent. */
  timeout: number;
  /** The same for every connection of one link, so that the server can end the lease of the one before. */
  proxy: string;
  binary: boolean;
  invalidated(changes: Change[]): Promise<void>;
  /** Starts a call when the link has room for it. */
  admit<T>(call: () => Promise<T>): Promise<T>;
}

/** How many recent round trips the shortest is taken from, so that the figure follows a route that changes. */
const ROUND_TRIPS = 64;

/** One connection to a server. It ends itself when the server has been silent for the time-out. */
export class Attachment {
  readonly url: string;
  /** Whether it ended because the server was silent. */
  fellSilent = false;
  /** Whether it was ended so that another server would be tried. */
  isShunned = false;
  #connection: Connection;
  #remote: Remote<ServerMethods>;
  #options: AttachOptions;
  #terms!: ServerResult<"store.attach">;
  #roundTrips: number[] = [];
  #probedAt?: number;

  private constructor(url: string, connection: Connection, options: AttachOptions) {
    this.url = url;
    this.#connection = connection;
    this.#remote = connection.remote(SERVER_METHODS);
    this.#options = options;
    connection.serve(HOLDER_METHODS, {
      "holder.invalidate": ({ changes }) => options.invalidated(changes).then(() => ({})),
    });
    const watch = setInterval(() => this.#watch(), Math.min(options.timeout / 10, MAX_TIMER_MS));
    const cancel = (): void => this.close("the proxy is shutting down");
    options.signal?.addEventListener("abort", cancel);
    connection.closed.then(() => {
      clearInterval(watch);
      options.signal?.removeEventListener("abort", cancel);
    });
  }

  static async open(url: string, options: AttachOptions): Promise<Attachment> {
    const attachment = new Attachment(url, await dial(url, options), options);
    const { proxy, binary } = options;
    try {
      attachment.#terms = await attachment.#timed("store.attach", { proxy, binary, compress: true });
    } catch (error) {
      attachment.close("it could not be set up");
      throw errnoOf(error) === "ENOTSUP" ? new LarderError("EPROTO", `${url} is not a Larder server`) : error;
    }
    attachment.#connection.binary = binary && attachment.#terms.binary;
    return attachment;
  }

  /** What the server said of its store, and of what this proxy may do there. */
  get terms(): ServerResult<"store.attach"> {
    return this.#terms;
  }

  get isOpen(): boolean {
    return this.#connection.isOpen;
  }

  get closed(): Promise<string> {
    return this.#connection.closed;
  }

  /** The round trip with nothing queued, in milliseconds. */
  get roundTrip(): number {
    return Math.min(...this.#roundTrips);
  }

  call<K extends keyof ServerMethods>(method: K, params: ServerParams<K>): Promise<ServerResult<K>> {
    return this.#options.admit(() => this.#remote.call(method, params));
  }

  notify<K extends keyof ServerMethods>(method: K, params: ServerParams<K>): void {
    this.#remote.notify(method, params);
  }

  /** Never waits behind other calls. */
  heartbeat(lease?: boolean): Promise<ServerResult<"store.heartbeat">> {
    return this.#timed("store.heartbeat", { lease });
  }

  /** Throws unless this is a connection to `store`. */
  demandStore(store: string): void {
    if (store !== this.#terms.store) throw new LarderError("ESTALE", "the server now keeps another store");
  }

  close(reason: string): void {
    this.#connection.close(reason);
  }

  shun(reason: string): void {
    this.isShunned = true;
    this.close(reason);
  }

  async #timed<K extends keyof ServerMethods>(method: K, params: ServerParams<K>): Promise<ServerResult<K>> {
    const started = performance.now();
    const result = await this.#remote.call(method, params);
    this.#roundTrips = [...this.#roundTrips.slice(1 - ROUND_TRIPS), performance.now() - started];
    return result;
  }

  #watch(): void {
    const { timeout } = this.#options;
    const now = performance.now();
    const { lastHeard } = this.#connection;
    if (this.#probedAt === undefined || this.#probedAt < lastHeard) {
      if (now - lastHeard < timeout / 4) return;
      this.#probedAt = now;
      this.heartbeat().catch(() => {/* Any answer shows that the server is there, and none ends the connection. */});
    } else if (now - lastHeard >= timeout && now - this.#probedAt >= timeout / 2) {
      // The second condition spares a server from the blame when it was this process that stood still.
      this.fellSilent = true;
      this.close(`no answer in ${formatDuration(timeout)}`);
    }
  }
}
