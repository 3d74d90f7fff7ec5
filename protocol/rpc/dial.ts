import { checkSecret } from "../access.ts";
import { parseAddress } from "../address.ts";
import { MAX_TIMER_MS } from "../clock.ts";
import { LarderError } from "../errors.ts";
import { formatDuration } from "../units.ts";
import { Connection, type ConnectionOptions } from "./connection.ts";
import { trustingClient } from "./trust.ts";

export interface DialOptions extends ConnectionOptions {
  token?: string;
  /** How long to wait for the other end, in milliseconds. */
  timeout?: number;
  signal?: AbortSignal;
}

/** Connects to a listener. Fails with EACCES if it refuses the caller, and with EHOSTUNREACH if it is not there. */
export function dial(address: string, options: DialOptions = {}): Promise<Connection> {
  const { token, timeout = 10_000, signal } = options;
  return new Promise((resolve, reject) => {
    const url = parseAddress(address);
    if (token !== undefined) checkSecret(token);
    const headers: HeadersInit = token === undefined ? {} : { authorization: `Bearer ${token}` };
    const socket = new WebSocket(url, { headers, client: trustingClient() });
    const settle = (): void => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", cancel);
      socket.onopen = socket.onerror = null;
    };
    const fail = (error: LarderError): void => {
      settle();
      socket.close();
      reject(error.during(`connect to ${url}`));
    };
    const cancel = (): void => fail(new LarderError("ECANCELED"));
    const timer = setTimeout(
      () => fail(new LarderError("EHOSTUNREACH", `no answer in ${formatDuration(timeout)}`)),
      Math.min(timeout, MAX_TIMER_MS),
    );
    if (signal?.aborted) return cancel();
    signal?.addEventListener("abort", cancel);
    socket.onerror = (event) => fail(explain(event instanceof ErrorEvent ? event.message : ""));
    socket.onopen = () => {
      settle();
      resolve(new Connection(socket, options));
    };
  });
}

function explain(message: string): LarderError {
  const status = /status code: (\d+)/i.exec(message)?.[1];
  if (status === "401") return new LarderError("EACCES", "the token was refused");
  if (status === "403") return new LarderError("EACCES", "a listener with no token refuses that host name");
  if (status === "503") return new LarderError("EHOSTUNREACH", "it takes no more connections");
  const cause = message.replace(/^.*failed to connect to WebSocket: /i, "").replace(/ \(os error \d+\)/, "");
  return new LarderError("EHOSTUNREACH", cause || undefined);
}
