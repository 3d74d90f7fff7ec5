import { Buffer } from "node:buffer";
import { closeSync, constants, fstatSync, openSync, readSync } from "node:fs";
import type { ByteSource } from "../../../protocol/content.ts";
import { LarderError } from "../../../protocol/errors.ts";
import { type Stamp, stampOf } from "./stamp.ts";

/**
 * A regular file of the root, open for reading. Unlike `DiskFile` it follows no link and waits for no writer, as an
 * outside program may have put a link or a FIFO in the file's place since it was looked at.
 */
export class HostFile implements ByteSource, Disposable {
  /** As it was opened. */
  readonly opened: Stamp & { links: number };
  #fd: number | undefined;

  constructor(hostPath: string) {
    this.#fd = openSync(hostPath, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
    const info = fstatSync(this.#fd);
    this.opened = { ...stampOf(info), links: info.nlink };
    if (info.isFile()) return;
    this[Symbol.dispose]();
    throw new LarderError("ESTALE");
  }

  get size(): number {
    return this.opened.size;
  }

  stamp(): Stamp & { links: number } {
    const info = fstatSync(this.#descriptor());
    return { ...stampOf(info), links: info.nlink };
  }

  read(offset: number, length: number): Uint8Array {
    const bytes = new Uint8Array(Buffer.allocUnsafeSlow(length).buffer, 0, length);
    let filled = 0;
    while (filled < length) {
      const count = readSync(this.#descriptor(), bytes, filled, length - filled, offset + filled);
      if (count === 0) break;
      filled += count;
    }
    return bytes.subarray(0, filled);
  }

  [Symbol.dispose](): void {
    if (this.#fd !== undefined) closeSync(this.#fd);
    this.#fd = undefined;
  }

  /** A closed descriptor's number may by now be another file's. */
  #descriptor(): number {
    if (this.#fd === undefined) throw new LarderError("ESTALE", "that version is no longer open");
    return this.#fd;
  }
}
