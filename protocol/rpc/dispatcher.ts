import {
  createJSONRPCErrorResponse,
  isJSONRPCID,
  JSONRPCErrorCode,
  type JSONRPCErrorResponse,
  type JSONRPCID,
  type JSONRPCRequest,
  type JSONRPCResponse,
  JSONRPCServer,
} from "json-rpc-2.0";
import type { z } from "zod";
import { LarderError, toLarderError } from "../errors.ts";
import { LIMITS } from "../limits.ts";
import type { Log } from "../log.ts";
import type { Call, Handlers, Methods } from "./methods.ts";

/** Told of a request that was refused before its handler ran, with the parameters as they came. */
export type RefusalListener = (method: string, params: unknown, error: LarderError) => void;

/** Validates the requests of one connection, bounds how many run at once, and hands them to their handlers. */
export class Dispatcher {
  /** The error for a method that nobody serves. */
  unknownMethod: () => LarderError = methodNotFound;
  onRefusal?: RefusalListener;
  #server: JSONRPCServer<Call>;
  #served: Methods = {};
  #running = 0;
  #runningBytes = 0;

  constructor(log: Log) {
    this.#server = new JSONRPCServer<Call>({
      errorListener: (_, error) => {
        const { errno, cause } = toLarderError(error);
        if (errno !== "EIO" || cause === undefined) return;
        log("error", "a request failed unexpectedly", { error: cause instanceof Error ? cause.stack : String(cause) });
      },
    });
    this.#server.mapErrorToJSONRPCErrorResponse = errorResponse;
    this.#server.handleMethodNotFound = () => Promise.reject(this.unknownMethod());
  }

  /** The schemas of every method served so far. */
  get served(): Readonly<Methods> {
    return this.#served;
  }

  serve<M extends Methods>(methods: M, handlers: Handlers<M>): void {
    for (const name of Object.keys(methods) as (keyof M & string)[]) {
      this.#served[name] = methods[name];
      this.#server.addMethod(name, (params: unknown, call: Call) => {
        const parsed = methods[name].params.safeParse(Array.isArray(params) && !params.length ? {} : params ?? {});
        if (parsed.success) return handlers[name](parsed.data as Parameters<Handlers<M>[typeof name]>[0], call);
        throw this.#refused(name, params, invalidParams(parsed.error, params));
      });
    }
  }

  /** Serves one request of about `bytes`. Its handler starts before this returns. A notification gives null. */
  async dispatch(request: unknown, bytes: number, call: Call): Promise<JSONRPCResponse | null> {
    if (!isRequest(request)) {
      const id = typeof request === "object" && request !== null && "id" in request ? request.id : null;
      const error = new LarderError("EPROTO", "Invalid Request", { code: JSONRPCErrorCode.InvalidRequest });
      this.refuse(request, error);
      return errorResponse(isJSONRPCID(id) ? id : null, error);
    }
    if (this.#running >= LIMITS.requestsInFlight || this.#runningBytes + bytes > LIMITS.requestBytesInFlight) {
      const bounds = `${LIMITS.requestsInFlight} requests or ${LIMITS.requestBytesInFlight} bytes`;
      const error = new LarderError("EAGAIN", `a connection may have ${bounds} in flight; wait for answers first`);
      this.refuse(request, error);
      return request.id === undefined ? null : errorResponse(request.id, error);
    }
    this.#running++;
    this.#runningBytes += bytes;
    try {
      return await this.#server.receive(request, call);
    } finally {
      this.#running--;
      this.#runningBytes -= bytes;
    }
  }

  /** Reports a request that will not be served. */
  refuse(request: unknown, error: LarderError): void {
    const { method, params } = (request ?? {}) as Record<string, unknown>;
    if (typeof method === "string") this.#refused(method, params, error);
  }

  #refused(method: string, params: unknown, error: LarderError): LarderError {
    this.onRefusal?.(method, params, error);
    return error;
  }
}

export function methodNotFound(): LarderError {
  return new LarderError("ENOTSUP", "Method not found", { code: JSONRPCErrorCode.MethodNotFound });
}

/** A file error carries its name as data. A protocol error has just the specification's code. */
export function errorResponse(id: JSONRPCID, thrown: unknown): JSONRPCErrorResponse {
  const { code, message, errno } = toLarderError(thrown);
  return createJSONRPCErrorResponse(id, code, message, code > -32_000 ? { errno } : undefined);
}

function isRequest(value: unknown): value is JSONRPCRequest {
  if (typeof value !== "object" || value === null) return false;
  const { jsonrpc, method, params, id } = value as Record<string, unknown>;
  // A strict schema would report each byte as an unknown parameter.
  if (params instanceof Uint8Array) return false;
  return jsonrpc === "2.0" && typeof method === "string" && (id === undefined || isJSONRPCID(id)) &&
    (params === undefined || typeof params === "object") && !("result" in value) && !("error" in value);
}

function invalidParams(error: z.ZodError, params: unknown): LarderError {
  const [{ path, message }] = error.issues;
  const cause = Array.isArray(params) ? "give them by name, in an object" : [...path, message].join(": ");
  return new LarderError("EINVAL", `Invalid params: ${cause.slice(0, 300)}`, { code: JSONRPCErrorCode.InvalidParams });
}
