import { isIP } from "node:net";
import { z } from "zod";
import { bearerOf, type Grant, type Keyring } from "../access.ts";
import { isLoopback } from "../address.ts";
import { LarderError, messageOf } from "../errors.ts";
import { LIMITS } from "../limits.ts";
import { type Log, silentLog } from "../log.ts";
import { empty } from "../schemas.ts";
import { Connection, noTraffic, type Traffic } from "./connection.ts";
import { DISCOVERY_METHODS, DOCUMENT_BYTES, openRpcDocument } from "./discovery.ts";
import { methodNotFound } from "./dispatcher.ts";
import type { Route } from "./routes.ts";
import { socketOf } from "./socket.ts";

/** Where and how to listen. */
export interface ListenOptions {
  /** Defaults to 127.0.0.1. Any address but loopback needs a token, or `open`. */
  host?: string;
  /** 0, the default, picks a free port. */
  port?: number;
  /** Says that it is meant to admit anyone who can reach the port. */
  open?: boolean;
  /** A certificate chain and its key, in PEM. */
  tls?: { cert: string; key: string };
  log?: Log;
}

/** Who is at the other end of a connection. */
export interface Caller {
  grant: Grant;
  /** Its network address, without the port. */
  address: string;
}

/** What serves the WebSockets at one URL path. */
export interface Door {
  keyring: Keyring;
  /** Called once the caller is admitted, to serve methods on `connection`. */
  accept(connection: Connection, caller: Caller): void;
}

export interface Site {
  /** By URL path. */
  doors: Record<string, Door>;
  routes?: Record<string, Route>;
  /** Called when the listener closes. */
  closed?(): void;
}

export const HELLO_METHODS = {
  hello: {
    summary: "Shows a token, for clients that cannot set an Authorization header.",
    params: z.strictObject({ token: z.string().optional() }),
    result: empty,
  },
};

/** One port: admits callers and hands their connections to doors. */
export class Listener {
  /** Such as `ws://127.0.0.1:7441`. */
  readonly url: string;
  readonly traffic: Traffic = noTraffic();
  #site: Site;
  #options: ListenOptions;
  #log: Log;
  #http: Deno.HttpServer<Deno.NetAddr>;
  #stop = new AbortController();
  #connections = new Set<Connection>();

  constructor(site: Site, options: ListenOptions = {}) {
    const { host = "127.0.0.1", port = 0, open, tls, log = silentLog } = options;
    this.#site = site;
    this.#options = options;
    this.#log = log;
    if (!isLoopback(host) && !open && Object.values(site.doors).some(({ keyring }) => keyring.isOpen)) {
      throw new LarderError("EINVAL", `listening on ${host} needs a token (--token or --tokens), or --open for none`);
    }
    const hostname = host.replace(/^\[(.*)\]$/, "$1");
    try {
      this.#http = Deno.serve({
        hostname,
        port,
        ...tls,
        signal: this.#stop.signal,
        onListen: () => {},
        onError: (error) => {
          log("error", "an HTTP request failed", { error: messageOf(error) });
          return refusal(500, "internal error");
        },
      }, (request, { remoteAddr }) => this.#handle(request, remoteAddr.hostname));
    } catch (error) {
      if (error instanceof Deno.errors.AddrInUse) throw new LarderError("EBUSY", `port ${port} of ${host} is in use`);
      throw new LarderError("EINVAL", `cannot listen on ${host}, port ${port}: ${messageOf(error)}`);
    }
    this.url = `${tls ? "wss" : "ws"}://${isIP(hostname) === 6 ? `[${hostname}]` : hostname}:${this.#http.addr.port}`;
  }

  get connections(): number {
    return this.#connections.size;
  }

  /** Closes every connection and frees the port. */
  async close(): Promise<void> {
    for (const connection of this.#connections) connection.close("it is shutting down");
    this.#stop.abort();
    this.#site.closed?.();
    await this.#http.finished;
  }

  #handle(request: Request, address: string): Response | Promise<Response> {
    const url = URL.parse(request.url);
    if (!url) return refusal(400, "the URL or the Host header is malformed");
    const door = this.#site.doors[url.pathname] as Door | undefined;
    const origin = request.headers.get("origin");
    if (origin !== null && URL.parse(origin)?.host !== url.host) return refusal(403, "foreign Origin");
    if ((door ?? this.#site.doors["/"]).keyring.isOpen && this.#isForeign(url.hostname)) {
      return refusal(403, "a listener with no token answers only to its own name");
    }
    if (request.headers.get("upgrade")?.toLowerCase() === "websocket") {
      return door ? this.#upgrade(request, door, address) : refusal(404, "not found");
    }
    const route = url.pathname === "/healthz" ? health : this.#site.routes?.[url.pathname];
    if (!route) return door ? refusal(426, "this address speaks JSON-RPC over WebSockets") : refusal(404, "not found");
    return request.method === "GET" || request.method === "HEAD" ? route(request) : refusal(405, "read-only");
  }

  /** A page can point its own DNS name at this machine, but it can't make a browser send an address as the host. */
  #isForeign(hostname: string): boolean {
    const isAddress = hostname.startsWith("[") || isIP(hostname) !== 0;
    return !isAddress && !isLoopback(hostname) && hostname !== this.#options.host?.toLowerCase();
  }

  #upgrade(request: Request, door: Door, address: string): Response {
    const grant = door.keyring.grantFor(bearerOf(request));
    if (!grant && request.headers.has("authorization")) return refusal(401, "the token was refused");
    if (this.#connections.size >= LIMITS.connections) {
      return refusal(503, `this listener takes ${LIMITS.connections} connections at most`);
    }
    let upgrade: Deno.WebSocketUpgrade;
    try {
      upgrade = Deno.upgradeWebSocket(request, { idleTimeout: LIMITS.idleMs / 1000 });
    } catch (error) {
      return refusal(400, messageOf(error));
    }
    const connection = new Connection(socketOf(upgrade.socket), { log: this.#log, traffic: this.traffic });
    this.#connections.add(connection);
    connection.closed.then(() => this.#connections.delete(connection));
    admit(connection, door, { grant, address });
    return upgrade.response;
  }
}

/** Opens the door at once if the upgrade showed a grant, and otherwise when `hello` does. */
function admit(connection: Connection, door: Door, { grant, address }: Partial<Caller> & { address: string }): void {
  const deadline = setTimeout(() => connection.close("no token was shown in time"), LIMITS.helloMs);
  connection.closed.then(() => clearTimeout(deadline));
  const enter = (granted: Grant): void => {
    grant = granted;
    clearTimeout(deadline);
    connection.dispatcher.unknownMethod = methodNotFound;
    connection.serve(DISCOVERY_METHODS, {
      "rpc.discover": async (_, call) => {
        await call.reserve(DOCUMENT_BYTES);
        return openRpcDocument(connection.dispatcher.served);
      },
    });
    door.accept(connection, { grant, address });
  };
  connection.dispatcher.unknownMethod = () => new LarderError("EACCES", "a token is needed, and none was given");
  connection.serve(HELLO_METHODS, {
    hello: ({ token }) => {
      if (grant && token === undefined) return {};
      const offered = door.keyring.grantFor(token);
      if (!offered) throw new LarderError("EACCES", "the token was refused");
      if (!grant) enter(offered);
      else if (offered !== grant) throw new LarderError("EINVAL", "this connection already has another token");
      return {};
    },
  });
  if (grant) enter(grant);
}

/** It needs no token, so it says no more than that the process is answering. */
function health(): Response {
  return new Response("ok\n", { headers: { "cache-control": "no-store" } });
}

function refusal(status: number, reason: string): Response {
  return new Response(`${reason}\n`, { status, headers: status === 401 ? { "www-authenticate": "Bearer" } : {} });
}
