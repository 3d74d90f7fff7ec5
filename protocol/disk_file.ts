import { Buffer } from "node:buffer";
import type { ByteSource } from "./content.ts";

/**
 * A local file with reads and writes at an offset. They are synchronous: from the page cache that is several times
 * faster than a trip through the thread pool, and no other call can come between the seek and the transfer.
 */
export class DiskFile implements ByteSource, Disposable {
  #file: Deno.FsFile;
  #closed = false;

  constructor(path: string, options: Deno.OpenOptions = { read: true }) {
    this.#file = Deno.openSync(path, options);
  }

  get size(): number {
    return this.stat().size;
  }

  stat(): Deno.FileInfo {
    return this.#file.statSync();
  }

  read(offset: number, length: number): Uint8Array {
    const bytes = new Uint8Array(Buffer.allocUnsafeSlow(length).buffer, 0, length);
    return bytes.subarray(0, this.readInto(offset, bytes));
  }

  /** Fills `bytes` unless the file ends first, and returns the count. */
  readInto(offset: number, bytes: Uint8Array): number {
    this.#file.seekSync(offset, Deno.SeekMode.Start);
    let filled = 0;
    while (filled < bytes.length) {
      const count = this.#file.readSync(bytes.subarray(filled));
      if (!count) break;
      filled += count;
    }
    return filled;
  }

  write(offset: number, bytes: Uint8Array): void {
    this.#file.seekSync(offset, Deno.SeekMode.Start);
    for (let written = 0; written < bytes.length;) written += this.#file.writeSync(bytes.subarray(written));
  }

  truncate(size: number): void {
    this.#file.truncateSync(size);
  }

  close(): void {
    if (!this.#closed) this.#file.close();
    this.#closed = true;
  }

  [Symbol.dispose](): void {
    this.close();
  }
}

/** Makes a file or directory durable. It uses a descriptor of its own, so others stay usable meanwhile. */
export async function flushPath(path: string): Promise<void> {
  using file = Deno.openSync(path, { read: true });
  await file.sync();
}
