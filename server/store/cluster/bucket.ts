import { text } from "node:stream/consumers";
import { AwsV4Signer } from "aws4fetch";
import { EMPTY_HASH } from "../../../protocol/content.ts";
import { type Errno, LarderError } from "../../../protocol/errors.ts";
import { MiB } from "../../../protocol/limits.ts";
import type { BucketAddress, ClusterLimits } from "./options.ts";
import { retry } from "./retry.ts";

interface Call {
  method: string;
  key?: string;
  query?: Record<string, string>;
  body?: { bytes: Uint8Array; hash: string };
}

type Receiver<T> = (body: AsyncIterable<Uint8Array>) => Promise<T>;

/** Refusals that S3 gives with a status below 500, yet that a second attempt may get past. */
const PASSING = ["RequestTimeout", "OperationAborted", "IncompleteBody", "XAmzContentSHA256Mismatch", "SlowDown"];
const FULL = ["QuotaExceeded", "InsufficientCapacity", "XMinioStorageFull"];

/** The service's own answer to a request that it did not carry out. */
class Refusal extends LarderError {
  readonly reason: string;

  constructor(status: number, body: string) {
    const reason = /<Code>([\w.]{1,64})<\/Code>/.exec(body)?.[1] ?? "no reason given";
    const passing = status >= 500 || status === 429 || status === 408 || PASSING.includes(reason);
    const errno: Errno = FULL.includes(reason) ? "ENOSPC" : passing ? "EHOSTUNREACH" : "EIO";
    super(errno, `the S3 service ${errno === "EHOSTUNREACH" ? "is unavailable" : "refused"} (${status}, ${reason})`);
    this.reason = reason;
  }
}

const element = (xml: string, name: string): string | undefined => new RegExp(`<${name}>([^<]*)<`).exec(xml)?.[1];

/** The keys under one prefix of an S3 bucket. Every call can be repeated safely, and is, through passing failures. */
export class Bucket implements Disposable {
  #address: BucketAddress;
  #limits: ClusterLimits;
  #signingKeys = new Map<string, ArrayBuffer>();
  #underWay = new Set<AbortController>();
  #closed = new AbortController();

  constructor(address: BucketAddress, limits: ClusterLimits) {
    this.#address = address;
    this.#limits = limits;
  }

  /** The service checks the bytes against `hash`, their SHA-256. */
  async put(key: string, body: { bytes: Uint8Array; hash: string }): Promise<void> {
    await this.#call({ method: "PUT", key, body }, text);
  }

  /** Hands an object to `receive`, afresh at each attempt. Undefined if there is no such object. */
  async get<T>(key: string, receive: Receiver<T>): Promise<T | undefined> {
    try {
      return await this.#call({ method: "GET", key }, receive);
    } catch (error) {
      if (error instanceof Refusal && error.reason === "NoSuchKey") return undefined;
      throw error;
    }
  }

  async delete(key: string): Promise<void> {
    await this.#call({ method: "DELETE", key }, text).catch((error) => {
      if (!(error instanceof Refusal && error.reason === "NoSuchKey")) throw error;
    });
  }

  /** Lists the keys that start with `start`, a page at a time. A page may be short, or empty, before the last. */
  async *list(start: string): AsyncGenerator<string[]> {
    const { prefix } = this.#address;
    const query: Record<string, string> = { "list-type": "2", prefix: prefix + start };
    while (true) {
      const xml = await this.#call({ method: "GET", query }, text);
      yield [...xml.matchAll(/<Key>([^<]*)</g)].map(([, key]) => unescapeXml(key).slice(prefix.length));
      if (element(xml, "IsTruncated") !== "true") return;
      const token = element(xml, "NextContinuationToken");
      if (!token) throw new LarderError("EIO", "the S3 service cut a listing short without saying how to go on");
      query["continuation-token"] = unescapeXml(token);
    }
  }

  [Symbol.dispose](): void {
    this.#closed.abort();
    for (const request of this.#underWay) request.abort();
  }

  #call<T>(call: Call, receive: Receiver<T>): Promise<T> {
    return retry(() => this.#attempt(call, receive), {
      patienceMs: this.#limits.patienceMs,
      isPassing: (error) => error instanceof LarderError && error.errno === "EHOSTUNREACH",
      signal: this.#closed.signal,
    });
  }

  async #attempt<T>({ method, key, query, body }: Call, receive: Receiver<T>): Promise<T> {
    const { url: base, prefix, credentials } = this.#address;
    const { url, headers } = await new AwsV4Signer({
      ...credentials,
      method,
      url: key === undefined ? `${base}?${new URLSearchParams(query)}` : base + prefix + key,
      headers: { "x-amz-content-sha256": body?.hash ?? EMPTY_HASH },
      service: "s3",
      cache: this.#signingKeys,
    }).sign();
    if (this.#closed.signal.aborted) throw new LarderError("ECANCELED", "the store is closed");
    const request = new AbortController();
    // An upload shows no progress until it is answered, so its size buys it time on a slow link.
    const allowed = this.#limits.transferMs * (1 + (body?.bytes.length ?? 0) / MiB);
    let timer = setTimeout(() => request.abort(), allowed);
    const progress = (): void => {
      clearTimeout(timer);
      timer = setTimeout(() => request.abort(), this.#limits.transferMs);
    };
    this.#underWay.add(request);
    try {
      const bytes = body?.bytes as Uint8Array<ArrayBuffer> | undefined;
      // A redirect names another region, for which the signature is void.
      const response = await fetch(url, { method, headers, body: bytes, redirect: "manual", signal: request.signal });
      if (!response.ok) throw new Refusal(response.status, await response.text());
      return await receive(chunksOf(response, progress));
    } catch (error) {
      // `fetch` reports every failure of the network as a TypeError.
      if (!request.signal.aborted && !(error instanceof TypeError)) throw error;
      const reason = request.signal.aborted ? "no answer in time" : "the connection failed";
      throw new LarderError("EHOSTUNREACH", `the S3 service is unavailable (${reason})`, { cause: error });
    } finally {
      clearTimeout(timer);
      this.#underWay.delete(request);
    }
  }
}

async function* chunksOf(response: Response, progress: () => void): AsyncGenerator<Uint8Array> {
  for await (const chunk of response.body ?? []) {
    progress();
    yield chunk;
  }
}

function unescapeXml(text: string): string {
  const entities: Record<string, string> = { amp: "&", lt: "<", gt: ">", quot: '"', apos: "'" };
  return text.replace(/&(amp|lt|gt|quot|apos);/g, (_, name) => entities[name]);
}
