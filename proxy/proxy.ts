import { checkSecret, type Grant } from "../protocol/access.ts";
import { parseAddress } from "../protocol/address.ts";
import type { ClientParams, ClientResult, ProxyStats, Settings } from "../protocol/client_methods.ts";
import { type Clock, systemClock } from "../protocol/clock.ts";
import { LarderError } from "../protocol/errors.ts";
import { GiB } from "../protocol/limits.ts";
import { type Log, silentLog } from "../protocol/log.ts";
import type { Mode, Ttr } from "../protocol/schemas.ts";
import { Cache } from "./cache/cache.ts";
import { listCache } from "./cache_listing.ts";
import type { Coherence } from "./file_system.ts";
import { momentOf } from "./freshness/freshness.ts";
import { Mesh } from "./mesh/mesh.ts";
import { Origin } from "./origin.ts";
import { Client } from "./session/client.ts";
import type { Session } from "./session/session.ts";
import { Downloads } from "./transfer/downloads.ts";

/** How to run a proxy. Sizes are in bytes and times in milliseconds. */
export interface ProxyOptions {
  /** The server's address, or those of several servers of one store, in order of preference. */
  server: string | string[];
  cacheDir: string;
  /** A hard limit. Defaults to 10 GiB. */
  cacheSize?: number;
  /** Defaults to `check`. */
  mode?: Mode;
  /** Pull mode's time-to-refresh. Defaults to the server's. */
  ttr?: Ttr;
  /** How long the server may be silent. Defaults to 10 seconds. */
  timeout?: number;
  /** Opens cached files for reading, marked `stale`, while the server is away. */
  offlineReads?: boolean;
  prefetch?: boolean;
  binaryFrames?: boolean;
  serverToken?: string;
  /** Names this proxy as the writer in history, and in a mesh. */
  name?: string;
  clock?: Clock;
  log?: Log;
}

/** A cache, the link to its server, and the clients that use them. It knows no listener: doors call `connect`. */
export class Proxy implements AsyncDisposable {
  readonly mesh: Mesh;
  #options: ProxyOptions;
  #clock: Clock;
  #cache: Cache;
  #downloads: Downloads;
  #origin: Origin;
  #clients = new Set<Client>();
  #closing?: Promise<void>;

  private constructor(cache: Cache, urls: string[], options: ProxyOptions) {
    const { mode = "check", ttr, timeout = 10_000, clock = systemClock, log = silentLog } = options;
    const { offlineReads = false, prefetch = false, binaryFrames: binary = false, serverToken: token } = options;
    this.#options = options;
    this.#clock = clock;
    this.#cache = cache;
    const downloads = this.#downloads = new Downloads(cache, log);
    const common = { timeout, binary, mode, ttr, offlineReads, cache, downloads, clock, log };
    this.mesh = new Mesh({ ...common, name: options.name, own: () => this.#origin });
    this.#origin = new Origin({ ...common, name: "", urls, token, prefetch, otherSources: this.mesh.sharing });
  }

  /** Opens the cache and starts to connect. It does not wait for the server. */
  static async open(options: ProxyOptions): Promise<Proxy> {
    const { cacheDir, cacheSize = 10 * GiB, timeout = 1, serverToken, clock, log } = options;
    const urls = [options.server].flat().map(parseAddress);
    if (urls.length === 0) throw new LarderError("EINVAL", "a proxy needs a server's address");
    if (!(cacheSize > 0)) throw new LarderError("EINVAL", "the cache's size must be more than 0");
    if (!(timeout > 0)) throw new LarderError("EINVAL", "the time-out must be more than 0");
    if (serverToken !== undefined) checkSecret(serverToken);
    return new Proxy(await Cache.open(cacheDir, { limit: Math.floor(cacheSize), clock, log }), urls, options);
  }

  get coherence(): Coherence {
    return this.#origin.view;
  }

  connect(grant: Grant): Client {
    const client = new Client(grant, {
      ...{ origin: this.#origin, mesh: this.mesh, cache: this.#cache, clock: this.#clock, name: this.#options.name },
      disconnected: (client) => this.#clients.delete(client),
    });
    this.#clients.add(client);
    if (this.#closing) client.disconnect();
    return client;
  }

  /** Every client's open files. */
  sessions(): Session[] {
    return [...this.#clients].flatMap((client) => [...client.sessions]);
  }

  listCache(grant: Grant, cursor?: string): ClientResult<"cache.list"> {
    return listCache(this.#cache, { grant, cursor, mesh: this.mesh, sessions: this.sessions() });
  }

  /** Returns the settings, after changing those that are given. They affect everyone, so that needs a full grant. */
  async configure(grant: Grant, changes: ClientParams<"settings">): Promise<Settings> {
    if (changes.mode !== undefined || changes.ttr !== undefined) {
      if (grant.readOnly || grant.prefix !== "") {
        throw new LarderError("EACCES", "a read-only or path-limited token can't change the proxy's settings");
      }
      await Promise.all([this.#origin.keeper.configure(changes), this.mesh.configure(changes)]);
    }
    await this.#origin.link.firstAttempt;
    return this.#origin.keeper.settings;
  }

  stats(): ProxyStats {
    const { link, view: { freshness }, publisher } = this.#origin;
    const { space, copies, unsent } = this.#cache;
    const { hits, misses, bytesSaved } = this.#downloads;
    return {
      mode: freshness.mode,
      server: { url: link.url, connected: link.current !== undefined, roundTripMs: link.current?.roundTrip },
      leaseMs: freshness.mode === "push" ? Math.max(0, freshness.trustFor(momentOf(this.#clock))) : undefined,
      cache: { limit: space.limit, used: space.used, entries: space.entries, evictions: copies.evictions },
      clients: this.#clients.size,
      openFiles: [...this.#clients].reduce((sum, client) => sum + client.sessions.size, 0),
      unsent: unsent.failed().length,
      ...{ hits, misses, bytesSaved, commits: publisher.commits, requests: link.requests },
      ...link.traffic,
    };
  }

  /** Finishes the closes that are under way, drops unclosed writes, and frees the cache for another process. */
  close(): Promise<void> {
    return this.#closing ??= (async () => {
      // Reads that wait for a download end now; commits don't depend on one.
      await this.#downloads.close();
      await Promise.all([...this.#clients].map((client) => client.disconnect()));
      await Promise.all([this.#origin.close(), this.mesh.close()]);
      await this.#downloads.close();
      this.#cache[Symbol.dispose]();
    })();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
