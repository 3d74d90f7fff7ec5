import { parseAddress } from "../protocol/address.ts";
import {
  CLIENT_METHODS,
  type ClientMethods,
  type ClientParams,
  type ClientResult,
} from "../protocol/client_methods.ts";
import { errnoOf, LarderError } from "../protocol/errors.ts";
import { LIMITS } from "../protocol/limits.ts";
import { type Connection, ConnectionLost } from "../protocol/rpc/connection.ts";
import { dial } from "../protocol/rpc/dial.ts";
import type { Remote } from "../protocol/rpc/methods.ts";
import { Budget } from "./budget.ts";

/** However much a program starts at once, its requests stay well inside what a proxy takes from one connection. */
const BYTES_IN_FLIGHT = LIMITS.sendQueueBytes / 4;
const LEAST_COST = BYTES_IN_FLIGHT / (LIMITS.requestsInFlight / 4);

/** A connection to a proxy. Calls are sent in the order in which they are made. */
export class Link {
  readonly url: string;
  #connection: Connection;
  #remote: Remote<ClientMethods>;
  #budget = new Budget(BYTES_IN_FLIGHT);

  private constructor(url: string, connection: Connection) {
    this.url = url;
    this.#connection = connection;
    this.#remote = connection.remote(CLIENT_METHODS);
  }

  /** Connects, and makes sure that the other end is a proxy that will serve this caller. */
  static async open(address: string, token?: string): Promise<Link> {
    const url = parseAddress(address);
    const link = new Link(url, await dial(url, { token }));
    try {
      await link.call("stats", {});
      return link;
    } catch (error) {
      link.close();
      const cause = errnoOf(error) === "ENOTSUP"
        ? new LarderError("ENOTSUP", "that is not a proxy; if it is a server, connect to a proxy in front of it")
        : error as LarderError;
      throw cause.during(`connect to ${url}`);
    }
  }

  get isOpen(): boolean {
    return this.#connection.isOpen;
  }

  call<K extends keyof ClientMethods>(method: K, params: ClientParams<K>): Promise<ClientResult<K>> {
    const { data } = params as { data?: Uint8Array };
    return this.#budget.spend(Math.max(LEAST_COST, data?.length ?? 0), async () => {
      try {
        return await this.#remote.call(method, params);
      } catch (error) {
        throw error instanceof ConnectionLost ? error.during(`${method}: no connection to the proxy`) : error;
      }
    });
  }

  close(): void {
    this.#connection.close();
  }
}

/** Fetches a listing's pages one by one, as they are needed. */
export async function* pagesOf<Page extends { cursor?: string }>(
  fetch: (cursor: string | undefined) => Promise<Page>,
): AsyncGenerator<Page> {
  let cursor: string | undefined;
  do {
    const page = await fetch(cursor);
    yield page;
    cursor = page.cursor;
  } while (cursor !== undefined);
}
