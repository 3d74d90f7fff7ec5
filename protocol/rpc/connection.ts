import { JSONRPCClient, JSONRPCErrorCode, type JSONRPCResponse } from "json-rpc-2.0";
import { isErrno, LarderError } from "../errors.ts";
import { LIMITS } from "../limits.ts";
import { type Log, silentLog } from "../log.ts";
import { free } from "../memory.ts";
import { Dispatcher, errorResponse } from "./dispatcher.ts";
import { decodeFrame, encodeFrame, type Frame } from "./frames.ts";
import type { Call, Handlers, Methods, Params, Remote, Result } from "./methods.ts";
import { SendWindow } from "./send_window.ts";
import { CLOSED, type Socket } from "./socket.ts";

/** Counts of frames and their bytes. Connections that share one add up in it. */
export interface Traffic {
  messagesSent: number;
  messagesReceived: number;
  bytesSent: number;
  bytesReceived: number;
}

export function noTraffic(): Traffic {
  return { messagesSent: 0, messagesReceived: 0, bytesSent: 0, bytesReceived: 0 };
}

export interface ConnectionOptions {
  log?: Log;
  traffic?: Traffic;
}

/** The connection ended before an answer came, so the request may or may not have taken effect. */
export class ConnectionLost extends LarderError {
  constructor(reason: string) {
    super("EHOSTUNREACH", reason);
  }
}

/** The error that a JSON-RPC code with no errno stands for. */
const PROTOCOL_ERRNOS = {
  [JSONRPCErrorCode.InvalidParams]: "EINVAL",
  [JSONRPCErrorCode.MethodNotFound]: "ENOTSUP",
} as const;

/** JSON-RPC 2.0 in both directions over one WebSocket. No frame makes it throw. */
export class Connection {
  /** Resolves with the reason once the connection has ended, from either side. */
  readonly closed: Promise<string>;
  readonly dispatcher: Dispatcher;
  /** Whether to send bytes in binary frames. Both kinds are always accepted. */
  binary = false;
  /** When the last frame came, by `performance.now()`. */
  lastHeard: number = performance.now();
  #socket: Socket;
  #traffic: Traffic;
  #client = new JSONRPCClient((request) => this.#send(request));
  #window: SendWindow;
  #reason?: string;
  #end: (reason: string) => void;

  constructor(socket: Socket, { log = silentLog, traffic = noTraffic() }: ConnectionOptions = {}) {
    this.#socket = socket;
    this.#traffic = traffic;
    this.#window = new SendWindow(() => socket.queued);
    this.dispatcher = new Dispatcher(log);
    const { promise, resolve } = Promise.withResolvers<string>();
    this.closed = promise;
    this.#end = resolve;
    socket.listen({
      message: (frame) =>
        Promise.try(() => this.#receive(frame)).catch((error: unknown) => {
          log("error", "a frame could not be handled", { error: String(error) });
          this.close("internal error");
        }),
      ended: (reason) => this.close(reason),
    });
  }

  get isOpen(): boolean {
    return this.#reason === undefined;
  }

  /** Serves `methods` from now on, beside any that are served already. */
  serve<M extends Methods>(methods: M, handlers: Handlers<M>): void {
    this.dispatcher.serve(methods, handlers);
  }

  remote<M extends Methods>(methods: M): Remote<M> {
    return {
      call: async <K extends keyof M & string>(method: K, params: Params<M, K>): Promise<Result<M, K>> => {
        const parsed = methods[method].result.safeParse(await this.#request(method, params));
        if (parsed.success) return parsed.data as Result<M, K>;
        throw new LarderError("EPROTO", `the answer to ${method} is malformed`, { cause: parsed.error });
      },
      notify: (method, params) => this.#client.notify(method, params),
    };
  }

  /** Ends the connection at once, without waiting for the other end. Calls under way fail with `ConnectionLost`. */
  close(reason: string = CLOSED): void {
    if (!this.isOpen) return;
    this.#reason = reason;
    this.#window.close(new ConnectionLost(reason));
    this.#client.rejectAllPendingRequests(reason);
    this.#end(reason);
    // A close frame carries 123 bytes of reason at most.
    this.#socket.close(reason.replace(/[^ -~]/g, "?").slice(0, 123));
  }

  async #request(method: string, params: unknown): Promise<unknown> {
    if (this.#reason !== undefined) throw new ConnectionLost(this.#reason);
    try {
      return await this.#client.request(method, params);
    } catch (error) {
      const { code, message, data } = error as { code: number; message: string; data?: { errno?: unknown } };
      if (this.#reason !== undefined && code === 0) throw new ConnectionLost(this.#reason);
      const errno = isErrno(data?.errno) ? data.errno : PROTOCOL_ERRNOS[code as keyof typeof PROTOCOL_ERRNOS];
      throw new LarderError(errno ?? "EPROTO", message, { code });
    }
  }

  /** Not async, so that the frame can be collected while its request waits. */
  #receive(frame: Frame): Promise<void> | void {
    if (!this.isOpen) return;
    this.lastHeard = performance.now();
    this.#traffic.messagesReceived++;
    this.#traffic.bytesReceived += frame.length;
    let message: unknown;
    try {
      message = decodeFrame(frame);
    } catch (error) {
      this.#send(errorResponse(null, error));
      // It may have been a write, and nothing says to which descriptor: going on could publish a file with a hole.
      if (frame.length > LIMITS.frameBytes) this.close(`a frame was larger than ${LIMITS.frameBytes} bytes`);
      return;
    }
    if (isResponse(message)) return this.#client.receive(message);
    return this.#answer(message, frame.length);
  }

  async #answer(message: unknown, bytes: number): Promise<void> {
    const releases: (() => void)[] = [];
    const call: Call = {
      reserve: async (bytes) => void releases.push(await this.#window.reserve(bytes, Array.isArray(message))),
      spend: (bytes) => {
        releases.push(() => free(bytes));
        return bytes;
      },
    };
    try {
      const answer = await (Array.isArray(message)
        ? this.#dispatchBatch(message, bytes, call)
        : this.dispatcher.dispatch(message, bytes, call));
      if (answer) {
        this.#send(answer);
      }
    } finally {
      for (const release of releases) release();
    }
  }

  async #dispatchBatch(batch: unknown[], bytes: number, call: Call): Promise<unknown> {
    if (batch.length === 0 || batch.length > LIMITS.batchLength) {
      const cause = batch.length === 0 ? "" : `: a batch may hold ${LIMITS.batchLength} requests at most`;
      const error = new LarderError("EMSGSIZE", `Invalid Request${cause}`, { code: JSONRPCErrorCode.InvalidRequest });
      for (const request of batch) this.dispatcher.refuse(request, error);
      return errorResponse(null, error);
    }
    const share = Math.ceil(bytes / batch.length);
    const answers = await Promise.all(batch.map((request) => this.dispatcher.dispatch(request, share, call)));
    const responses = answers.filter((answer) => answer !== null);
    return responses.length > 0 ? responses : null;
  }

  #send(message: unknown): void {
    if (!this.isOpen) return;
    if (!this.#socket.isOpen) return this.close();
    if (this.#socket.queued > LIMITS.sendQueueBytes) return this.close("too much was sent and not read");
    const frame = encodeFrame(message, this.binary);
    this.#traffic.messagesSent++;
    this.#traffic.bytesSent += frame.length;
    this.#socket.send(frame);
  }
}

/** A response is never answered, even a stray one: two ends would trade errors for ever. */
function isResponse(message: unknown): message is JSONRPCResponse {
  if (typeof message !== "object" || message === null || "method" in message || !("id" in message)) return false;
  return "result" in message || ("error" in message && typeof message.error === "object" && message.error !== null);
}
