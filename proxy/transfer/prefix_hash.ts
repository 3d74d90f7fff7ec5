import { createHash } from "node:crypto";
import { nextTurn } from "../../protocol/clock.ts";
import type { ByteSource } from "../../protocol/content.ts";
import { MiB } from "../../protocol/limits.ts";
import { free } from "../../protocol/memory.ts";
import type { Ranges } from "../../protocol/ranges.ts";

/** Hashes a file while its ranges arrive, so that the hash is ready soon after the last of them. */
export class PrefixHash {
  #hash = createHash("sha256");
  #hashed = 0;
  #read: (offset: number, length: number) => Uint8Array;
  #arrived: Ranges;
  #catchingUp?: Promise<void>;

  constructor(read: (offset: number, length: number) => Uint8Array, arrived: Ranges) {
    this.#read = read;
    this.#arrived = arrived;
  }

  /** Takes bytes that have just arrived. Those that come out of order are read back later. */
  offer(offset: number, bytes?: Uint8Array): void {
    if (bytes && offset === this.#hashed) this.#update(bytes);
    if (this.#available() > 0) this.#catchUp().catch(() => {/* `finish` meets the same error. */});
  }

  /** The hash of everything, once all of it has arrived. */
  async finish({ size }: Pick<ByteSource, "size">): Promise<string> {
    while (this.#hashed < size) await this.#catchUp();
    return this.#hash.copy().digest("hex");
  }

  #available(): number {
    return (this.#arrived.firstGap(this.#hashed, Infinity)?.start ?? 0) - this.#hashed;
  }

  #catchUp(): Promise<void> {
    return this.#catchingUp ??= this.#readBack().finally(() => this.#catchingUp = undefined);
  }

  async #readBack(): Promise<void> {
    for (await nextTurn(); this.#available() > 0; await nextTurn()) {
      const length = Math.min(MiB, this.#available());
      const bytes = this.#read(this.#hashed, length);
      if (bytes.length !== length) throw new Error("the cached file was cut short");
      this.#update(bytes);
      free(bytes);
    }
  }

  #update(bytes: Uint8Array): void {
    this.#hash.update(bytes);
    this.#hashed += bytes.length;
  }
}
