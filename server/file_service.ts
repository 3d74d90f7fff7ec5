import { nextTurn } from "../protocol/clock.ts";
import { LarderError } from "../protocol/errors.ts";
import { type Log, silentLog } from "../protocol/log.ts";
import type { Connection } from "../protocol/rpc/connection.ts";
import type { Caller } from "../protocol/rpc/listener.ts";
import type { Call, Handlers } from "../protocol/rpc/methods.ts";
import type { Ttr } from "../protocol/schemas.ts";
import { SERVER_METHODS, type ServerMethods } from "../protocol/server_methods.ts";
import { Changes, SHUTTING_DOWN } from "./changes.ts";
import { handlersFor, type Service } from "./handlers.ts";
import { Leases, type LeasesOptions, type LeaseStats } from "./leases.ts";
import { Outlines } from "./outlines.ts";
import { Pins } from "./pins.ts";
import type { Store } from "./store/store.ts";
import { Uploads } from "./uploads.ts";

const DEFAULT_LEASE = 5_000;
const DEFAULT_TTR = 30_000;

export interface FileServiceOptions {
  /** How long a push proxy may trust what it holds after asking for a lease, in milliseconds. */
  lease?: number;
  /** The time-to-refresh for pull proxies that set none. */
  ttr?: Ttr;
  log?: Log;
}

export interface ServerStats extends LeaseStats {
  proxies: number;
  pins: number;
  uploads: number;
  uploadBytes: number;
  /** Requests since the start, by method. */
  requests: Record<string, number>;
}

/** Serves a store to proxies. The store stays its caller's to dispose, after `close`. */
export class FileService {
  #service: Service;
  #log: Log;
  #pins = new Map<Connection, Pins>();
  #requests: Record<string, number> = {};
  #closing?: Promise<void>;

  /** `changed` hears of every change to the store, whoever made it. */
  constructor(store: Store, options: FileServiceOptions & Pick<LeasesOptions, "changed"> = {}) {
    const { lease = DEFAULT_LEASE, ttr = DEFAULT_TTR, log = silentLog, changed } = options;
    const leases = new Leases(store.coordinator, { lease, log, changed });
    const uploads = new Uploads(store.stagingDir, { log });
    const changes = new Changes(store, leases);
    this.#service = { store, lease, ttr, leases, uploads, changes, outlines: new Outlines() };
    this.#log = log;
  }

  accept(connection: Connection, caller: Caller): void {
    const pins = new Pins(this.#service.store, caller.grant);
    const holder = this.#service.leases.admit(connection, caller);
    const fields = { address: caller.address, name: caller.grant.name };
    this.#pins.set(connection, pins);
    this.#log("debug", "a proxy connected", fields);
    connection.closed.then((reason) => {
      pins.close();
      this.#pins.delete(connection);
      this.#log("debug", "a proxy disconnected", { ...fields, reason });
    });
    connection.serve(SERVER_METHODS, this.#gated(handlersFor(this.#service, { holder, pins })));
  }

  stats(): ServerStats {
    return {
      proxies: this.#pins.size,
      pins: this.#pins.values().reduce((sum, { size }) => sum + size, 0),
      requests: { ...this.#requests },
      ...this.#service.leases.stats(),
      ...this.#service.uploads.stats(),
    };
  }

  /** Refuses new work, answers the changes under way, recalls the leases and ends the connections. */
  close(): Promise<void> {
    return this.#closing ??= this.#close();
  }

  async #close(): Promise<void> {
    const { changes, leases, uploads } = this.#service;
    await changes.close();
    await leases.close();
    await uploads.close();
    // The last answers are still on their way from their handlers to the sockets.
    await nextTurn();
    for (const connection of this.#pins.keys()) connection.close(SHUTTING_DOWN);
  }

  /** Counts requests, and refuses them during a stop. Heartbeats go on, or a proxy would give up on its commit. */
  #gated(handlers: Handlers<ServerMethods>): Handlers<ServerMethods> {
    const gated = Object.entries(handlers).map(([method, handler]) => [method, (params: never, call: Call) => {
      this.#requests[method] = (this.#requests[method] ?? 0) + 1;
      if (this.#closing && method !== "store.heartbeat") throw new LarderError("EHOSTUNREACH", SHUTTING_DOWN);
      return handler(params, call);
    }]);
    return Object.fromEntries(gated);
  }
}
