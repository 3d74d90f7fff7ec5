import type { ClientResult, Published } from "../protocol/client_methods.ts";
import { LarderError } from "../protocol/errors.ts";
import type { Link } from "./link.ts";
import { gather, readPieces, WritePipeline } from "./pipeline.ts";

/** How `close` and `sync` publish. */
export interface PublishOptions {
  /** Fail with ESTALE unless this is still the file's version. 0 demands that the file is missing. */
  ifVersion?: number;
  /** The new modification time, in milliseconds since 1970. */
  mtime?: number;
  /** Publish even though a write failed. */
  force?: boolean;
  /** Stops the upload and aborts the file, with ECANCELED. If it comes too late for that, the call succeeds. */
  signal?: AbortSignal;
}

/**
 * An open file. It reads the version that it opened, plus its own writes, which nobody else sees until `close` or
 * `sync`. Calls take effect in the order in which they are made. Disposal without a `close` drops the writes.
 */
export class FileHandle implements AsyncDisposable {
  /** The size when it was opened. */
  readonly size: number;
  /** Whether it was opened from the cache while the server was away. */
  readonly stale: boolean;
  #link: Link;
  #fd: number;
  #version: number;
  #readOnly: boolean;
  #writes: WritePipeline;
  #last: Promise<unknown> = Promise.resolve();
  #ended = false;
  #closedByStream?: Promise<Published>;
  #readable?: ReadableStream<Uint8Array<ArrayBuffer>>;
  #writable?: WritableStream<Uint8Array | string>;

  constructor(link: Link, opened: ClientResult<"open"> & { readOnly: boolean }) {
    this.#link = link;
    this.#fd = opened.fd;
    this.#version = opened.version;
    this.#readOnly = opened.readOnly;
    this.#writes = new WritePipeline(link, opened.fd);
    this.size = opened.size;
    this.stale = opened.stale ?? false;
  }

  /** The version that was opened or last published. 0 for a deferred file that does not exist yet. */
  get version(): number {
    return this.#version;
  }

  /** The bytes from the position to the end. It reads ahead. Its end or its cancelling closes a read-only file. */
  get readable(): ReadableStream<Uint8Array<ArrayBuffer>> {
    if (this.#readable) return this.#readable;
    const pieces = readPieces(this.#link, this.#fd);
    const release = async (): Promise<void> => {
      if (!this.#readOnly || this.#ended) return;
      // There is nothing to publish, so a failure loses nothing.
      await (this.#closedByStream ??= this.close()).catch(() => {});
    };
    return this.#readable = new ReadableStream({
      pull: async (controller) => {
        const next = await this.#inTurn(() => pieces.next()).catch(async (error: unknown) => {
          await release();
          throw error;
        });
        if (!next.done) return controller.enqueue(next.value as Uint8Array<ArrayBuffer>);
        await release();
        controller.close();
      },
      cancel: release,
    }, { highWaterMark: 0 });
  }

  /** Writes at the position. Closing the stream closes and publishes the file; aborting it aborts the file. */
  get writable(): WritableStream<Uint8Array | string> {
    return this.#writable ??= new WritableStream({
      write: (chunk) => this.#inTurn(() => this.#writes.push(toBytes(chunk))),
      close: async () => void await (this.#closedByStream = this.close()),
      abort: () => this.abort(),
    });
  }

  /** Reads `length` bytes, or up to the end. Fewer come only at the end. An `offset` leaves the position alone. */
  read(length?: number, { offset }: { offset?: number } = {}): Promise<Uint8Array<ArrayBuffer>> {
    return this.#inTurn(() => gather(readPieces(this.#link, this.#fd, { length, offset })));
  }

  /** Writes all of `data`, a string as UTF-8. An `offset` leaves the position alone. */
  write(data: Uint8Array | string, { offset }: { offset?: number } = {}): Promise<void> {
    return this.#inTurn(async () => {
      await this.#writes.push(toBytes(data), offset);
      await this.#writes.drain();
    });
  }

  /** Moves the position, and returns it. */
  async seek(offset: number, whence: "set" | "cur" | "end" = "set"): Promise<number> {
    return (await this.#inTurn(() => this.#link.call("lseek", { fd: this.#fd, offset, whence }))).position;
  }

  /** Cuts the file, or extends it with zeros. */
  async truncate(size = 0): Promise<void> {
    await this.#inTurn(() => this.#link.call("truncate", { fd: this.#fd, size }));
  }

  /** Publishes the writes so far and stays open. If the commit fails, the file is closed as by a failed `close`. */
  sync(options: PublishOptions = {}): Promise<Published> {
    return this.#publish("sync", options);
  }

  /**
   * Publishes the writes, all at once and durably. If the commit fails, the bytes go to the proxy's unsent list.
   * After a failed write it refuses and stays open, unless given `force`. After a stream has closed the file, a
   * `close` without options returns what that one did.
   */
  close(options?: PublishOptions): Promise<Published> {
    return (options ? undefined : this.#closedByStream) ?? this.#publish("close", options);
  }

  /** Closes the file and drops its unpublished writes. It does nothing if the file is closed already. */
  abort(): Promise<void> {
    return this.#inTurn(async () => {
      if (this.#ended) return;
      this.#ended = true;
      // It can only fail because the descriptor or the connection is gone, and then so are the writes.
      await this.#link.call("abort", { fd: this.#fd }).catch(() => {});
    });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.abort();
  }

  #publish(method: "close" | "sync", { signal, ...options }: PublishOptions = {}): Promise<Published> {
    return this.#inTurn(async () => {
      await this.#writes.drain().catch((error: unknown) => {
        if (!options.force) throw error;
      });
      const fd = this.#fd;
      // Its own answer says nothing: that of the call before it tells whether it came in time.
      const interrupt = (): void => void this.#link.call("abort", { fd, interrupt: true }).catch(() => {});
      if (signal?.aborted) {
        interrupt();
        throw new LarderError("ECANCELED").during(method);
      }
      signal?.addEventListener("abort", interrupt);
      const published = await this.#link.call(method, { ...options, fd })
        .finally(() => signal?.removeEventListener("abort", interrupt));
      this.#version = published.version;
      this.#ended = method === "close";
      return published;
    });
  }

  /** One call may be many requests, and those of the next call must not come between them. */
  #inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.#last.then(work);
    this.#last = result.catch(() => {});
    return result;
  }
}

function toBytes(data: Uint8Array | string): Uint8Array {
  if (typeof data === "string") return new TextEncoder().encode(data);
  if (data instanceof Uint8Array) return data;
  throw new LarderError("EINVAL", "write: the data must be a Uint8Array or a string");
}
