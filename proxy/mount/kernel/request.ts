import { LarderError } from "../../../protocol/errors.ts";
import type { Device } from "./device.ts";

const HEADER_BYTES = 40;
const utf8 = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

/** One request from the kernel. Its arguments are read in order, and it is answered at most once. */
export class Request {
  readonly opcode: number;
  readonly unique: bigint;
  readonly node: number;
  /** The calling thread, or 0 if it is the kernel itself or lives in another namespace. */
  readonly pid: number;
  readonly #device: Device;
  readonly #bytes: Uint8Array;
  readonly #view: DataView;
  #position = HEADER_BYTES;
  #answered = false;

  constructor(device: Device, bytes: Uint8Array) {
    this.#device = device;
    this.#bytes = bytes;
    this.#view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    this.opcode = this.#view.getUint32(4, true);
    this.unique = this.#view.getBigUint64(8, true);
    this.node = Number(this.#view.getBigUint64(16, true));
    this.pid = this.#view.getUint32(32, true);
  }

  get answered(): boolean {
    return this.#answered;
  }

  u32(): number {
    return this.#view.getUint32(this.#advance(4), true);
  }

  /** Exact up to 2^53, which is far above any size, offset or id in use. */
  i64(): number {
    return Number(this.#view.getBigInt64(this.#advance(8), true));
  }

  u64(): bigint {
    return this.#view.getBigUint64(this.#advance(8), true);
  }

  skip(bytes: number): this {
    this.#advance(bytes);
    return this;
  }

  name(): string {
    const end = this.#bytes.indexOf(0, this.#position);
    const start = this.#advance(end + 1 - this.#position);
    try {
      return utf8.decode(this.#bytes.subarray(start, end));
    } catch {
      throw new LarderError("EINVAL", "the name is not valid UTF-8");
    }
  }

  rest(): Uint8Array {
    return this.#bytes.subarray(this.#position);
  }

  /** Returns false if the caller is gone, in which case the kernel knows nothing of what the answer gave it. */
  reply(body?: Uint8Array): boolean {
    return this.#answer(0, body);
  }

  fail(errno: number): void {
    this.#answer(errno);
  }

  #answer(errno: number, body?: Uint8Array): boolean {
    if (this.#answered) return false;
    this.#answered = true;
    return this.#device.answer(this.unique, errno, body);
  }

  #advance(bytes: number): number {
    const start = this.#position;
    this.#position += bytes;
    return start;
  }
}
