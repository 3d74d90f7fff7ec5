import { Buffer } from "node:buffer";
import { KiB, MiB } from "../limits.ts";

const FIRST_BYTES = 16 * KiB;
/** A buffer that has grown past this is given up after use. */
const KEPT_BYTES = 2 * MiB;

/** Reads a connection through one buffer. What it returns is good only until the next call. */
export class Inflow {
  #conn: Deno.Conn;
  #buffer = Buffer.allocUnsafeSlow(FIRST_BYTES);
  #start = 0;
  #end = 0;

  constructor(conn: Deno.Conn) {
    this.#conn = conn;
  }

  /** Exactly `length` bytes. It throws if the connection ends first. */
  async take(length: number): Promise<Uint8Array> {
    while (this.#end - this.#start < length) await this.#fill(length);
    return this.#buffer.subarray(this.#start, this.#start += length);
  }

  /** Everything up to and including `mark`, or nothing if it does not come within `limit` bytes. */
  async takeThrough(mark: string, limit: number): Promise<Uint8Array | undefined> {
    for (;;) {
      const at = this.#buffer.subarray(this.#start, this.#end).indexOf(mark);
      if (at >= 0) return await this.take(at + mark.length);
      if (this.#end - this.#start >= limit) return undefined;
      await this.#fill(limit);
    }
  }

  /** Reads once, with room for `length` bytes from the first unread one. */
  async #fill(length: number): Promise<void> {
    const old = this.#buffer;
    // It reads only a little ahead, since what it has of the next frame may have to be moved.
    const wanted = length + FIRST_BYTES / 2;
    if (wanted > old.length || (old.length > KEPT_BYTES && wanted < KEPT_BYTES)) {
      this.#buffer = Buffer.allocUnsafeSlow(Math.max(FIRST_BYTES, 2 ** Math.ceil(Math.log2(wanted))));
    }
    if (this.#buffer !== old || this.#start > 0) {
      this.#end = old.copy(this.#buffer, 0, this.#start, this.#end);
      this.#start = 0;
    }
    const count = await this.#conn.read(this.#buffer.subarray(this.#end, wanted));
    if (count === null) throw new Error("the other end closed the connection");
    this.#end += count;
  }
}
