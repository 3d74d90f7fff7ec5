import { Buffer } from "node:buffer";
import { createHash, randomBytes } from "node:crypto";
import { checkSecret } from "../access.ts";
import { parseAddress } from "../address.ts";
import { MAX_TIMER_MS } from "../clock.ts";
import { LarderError, messageOf } from "../errors.ts";
import { KiB } from "../limits.ts";
import { formatDuration } from "../units.ts";
import { ClientSocket } from "./client_socket.ts";
import { Connection, type ConnectionOptions } from "./connection.ts";
import { Inflow } from "./inflow.ts";
import { addedAuthorities } from "./trust.ts";

/** RFC 6455 has the listener hash this with the caller's key. */
const ACCEPT_SUFFIX = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11";
const HEAD_BYTES = 32 * KiB;

export interface DialOptions extends ConnectionOptions {
  token?: string;
  /** How long to wait for the other end, in milliseconds. */
  timeout?: number;
  signal?: AbortSignal;
}

/** Connects to a listener. Fails with EACCES if it refuses the caller, and with EHOSTUNREACH if it is not there. */
export async function dial(address: string, options: DialOptions = {}): Promise<Connection> {
  const { token, timeout = 10_000, signal } = options;
  const url = parseAddress(address);
  if (token !== undefined) checkSecret(token);
  const attempt = new AbortController();
  const givenUp = new Promise<never>((_, reject) => attempt.signal.onabort = () => reject(attempt.signal.reason));
  const cancel = (): void => attempt.abort(new LarderError("ECANCELED"));
  const timer = setTimeout(
    () => attempt.abort(new LarderError("EHOSTUNREACH", `no answer in ${formatDuration(timeout)}`)),
    Math.min(timeout, MAX_TIMER_MS),
  );
  signal?.addEventListener("abort", cancel);
  if (signal?.aborted) cancel();
  try {
    // Looking up a name can't be interrupted, so this does not wait for it.
    return new Connection(await Promise.race([givenUp, openSocket(new URL(url), token, attempt.signal)]), options);
  } catch (error) {
    attempt.abort(error);
    if (error instanceof Deno.errors.NotCapable) throw error;
    const cause = messageOf(error).replace(/ \(os error \d+\)/, "");
    throw (error instanceof LarderError ? error : new LarderError("EHOSTUNREACH", cause)).during(`connect to ${url}`);
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener("abort", cancel);
  }
}

/** Aborting `signal` closes whatever it has opened. */
async function openSocket(url: URL, token: string | undefined, signal: AbortSignal): Promise<ClientSocket> {
  const isSecure = url.protocol === "wss:";
  const hostname = url.hostname.replace(/^\[(.*)\]$/, "$1");
  signal.throwIfAborted();
  const tcp = await Deno.connect({ hostname, port: Number(url.port || (isSecure ? 443 : 80)), signal });
  let conn: Deno.Conn = tcp;
  try {
    tcp.setNoDelay(true);
    if (isSecure) conn = await Deno.startTls(tcp, { hostname, caCerts: addedAuthorities() });
  } finally {
    if (signal.aborted) conn[Symbol.dispose]();
    else signal.addEventListener("abort", () => conn[Symbol.dispose]());
  }
  const key = randomBytes(16).toString("base64");
  const request = Buffer.from([
    `GET ${url.pathname} HTTP/1.1`,
    `Host: ${url.host}`,
    "Connection: Upgrade",
    "Upgrade: websocket",
    "Sec-WebSocket-Version: 13",
    `Sec-WebSocket-Key: ${key}`,
    ...token === undefined ? [] : [`Authorization: Bearer ${token}`],
    "\r\n",
  ].join("\r\n"));
  for (let written = 0; written < request.length;) written += await conn.write(request.subarray(written));
  const inflow = new Inflow(conn);
  checkAnswer(new TextDecoder().decode(await inflow.takeThrough("\r\n\r\n", HEAD_BYTES)), key);
  return new ClientSocket(conn, inflow);
}

function checkAnswer(head: string, key: string): void {
  const status = /^HTTP\/1\.[01] (\d{3})/.exec(head)?.[1];
  if (status === "401") throw new LarderError("EACCES", "the token was refused");
  if (status === "403") throw new LarderError("EACCES", "a listener with no token refuses that host name");
  if (status === "503") throw new Error("it takes no more connections");
  if (status !== undefined && status !== "101") throw new Error(`it answers HTTP ${status}, not as a WebSocket`);
  const accept = createHash("sha1").update(key + ACCEPT_SUFFIX).digest("base64");
  if (/^sec-websocket-accept:[ \t]*(\S*)/im.exec(head)?.[1] !== accept) throw new Error("it is not a WebSocket");
}
