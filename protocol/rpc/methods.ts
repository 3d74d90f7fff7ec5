import type { z } from "zod";

/** One RPC method. Its schemas give the validation, the TypeScript types and the OpenRPC document. */
export interface Method {
  summary: string;
  params: z.ZodType;
  result: z.ZodType;
}

export type Methods = Record<string, Method>;
export type Params<M extends Methods, K extends keyof M> = z.output<M[K]["params"]>;
export type Result<M extends Methods, K extends keyof M> = z.output<M[K]["result"]>;

/** The request that a handler is serving. */
export interface Call {
  /**
   * Waits until the connection has room for an answer of about `bytes`. A handler calls it before it builds a large
   * answer, so that a caller that stops reading holds up its own requests and does not grow memory.
   */
  reserve(bytes: number): Promise<void>;
  /** Frees `bytes` once the answer has been sent, and returns them. */
  spend(bytes: Uint8Array): Uint8Array;
}

/** Handlers start in the order in which their requests arrive, and run side by side from their first `await`. */
export type Handlers<M extends Methods> = {
  [K in keyof M]: (params: Params<M, K>, call: Call) => Result<M, K> | Promise<Result<M, K>>;
};

/** The methods that the other end serves. Results are checked against their schemas. */
export interface Remote<M extends Methods> {
  call<K extends keyof M & string>(method: K, params: Params<M, K>): Promise<Result<M, K>>;
  /** Sends a request that gets no answer. It is dropped if the connection has closed. */
  notify<K extends keyof M & string>(method: K, params: Params<M, K>): void;
}
