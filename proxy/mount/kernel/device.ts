import { nextTurn } from "../../../protocol/clock.ts";
import { KiB, LIMITS } from "../../../protocol/limits.ts";
import { KernelErrno, Notification } from "./constants.ts";
import { addressOf, checked, libc } from "./libc.ts";

const F_SETFL = 4;
const O_NONBLOCK = 0o4000;
const EFD_CLOEXEC = 0o2000000;
const POLLIN = 1;
const HEADER_BYTES = 16;
const NOTHING = new Uint8Array();

/**
 * A program's next call usually follows an answer within microseconds, and being woken by another thread costs more
 * than answering. So keep looking for this long before sleeping, unless that would take the program's only core.
 */
const SPIN_MS = 0.25;

/** Why requests stopped: the last user of an unmounted file system left, or the connection was cut under its users. */
type Ending = "unmounted" | "cut";

/** An open `/dev/fuse`. No call on it blocks, so it shares the thread of the session layer. */
export class Device {
  readonly #libc = libc();
  readonly #fd: number;
  readonly #wakeFd: number;
  readonly #spinMs = navigator.hardwareConcurrency > 1 ? SPIN_MS : 0;
  readonly #input = new Uint8Array(LIMITS.ioBytes + 4 * KiB);
  readonly #inputLength = BigInt(this.#input.length);
  readonly #header = new DataView(new ArrayBuffer(HEADER_BYTES));
  readonly #vectors = BigUint64Array.of(addressOf(new Uint8Array(this.#header.buffer)), BigInt(HEADER_BYTES), 0n, 0n);
  #lastActive = 0;
  #stopping = false;
  #closed = false;

  /** Takes ownership of `fd`. */
  constructor(fd: number) {
    this.#fd = fd;
    checked("fcntl", this.#libc.fcntl(fd, F_SETFL, O_NONBLOCK));
    this.#wakeFd = checked("eventfd", this.#libc.eventfd(0, EFD_CLOEXEC));
  }

  /** Passes each request to `handle`, which may keep the bytes. */
  async serve(handle: (message: Uint8Array) => void): Promise<Ending> {
    const watched = Int32Array.of(this.#fd, POLLIN, this.#wakeFd, POLLIN);
    while (true) {
      const length = this.#libc.read(this.#fd, this.#input, this.#inputLength);
      if (length > 0) {
        handle(this.#input.slice(0, length));
        // Once stopping, take what is queued without a turn between: no program then gets an answer and asks again.
        if (!this.#stopping) await nextTurn();
        continue;
      }
      const errno = this.#libc.errno();
      if (errno === KernelErrno.ENODEV) return "unmounted";
      if (errno === KernelErrno.EINTR || errno === KernelErrno.ENOENT) continue;
      if (errno !== KernelErrno.EAGAIN || this.#stopping) return "cut";
      if (performance.now() - this.#lastActive < this.#spinMs) await nextTurn();
      else await this.#libc.poll(watched, 2n, -1);
    }
  }

  /** Makes `serve` return as soon as no request is queued. */
  stop(): void {
    this.#stopping = true;
    if (!this.#closed) this.#libc.eventfd_write(this.#wakeFd, 1n);
  }

  /** Returns whether the kernel took the answer. `errno` is positive, or 0 for success. */
  answer(unique: bigint, errno: number, body: Uint8Array = NOTHING): boolean {
    const taken = this.#send(unique, -errno, body);
    this.#lastActive = performance.now();
    return taken;
  }

  // Only these two notifications are ever sent, because neither waits for a lock that a pending request can hold.
  // Dropping a single name or a page does, and a thread stuck in that wait would outlive even SIGKILL.

  /** Makes the kernel ask for a node's attributes again. Returns false if it does not have the node. */
  expireAttributes(node: number): boolean {
    const keepPages = -1n;
    return this.#send(
      0n,
      Notification.INVAL_INODE,
      new Uint8Array(BigInt64Array.of(BigInt(node), keepPages, 0n).buffer),
    );
  }

  /** Makes the kernel look up every name again. Returns false if it is too old to know how (before Linux 6.16). */
  expireNames(): boolean {
    return this.#send(0n, Notification.INC_EPOCH, NOTHING);
  }

  /** Call it after `serve` has returned. Programs that still use the mount get ENOTCONN from then on. */
  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.#libc.close(this.#fd);
    this.#libc.close(this.#wakeFd);
  }

  #send(unique: bigint, status: number, body: Uint8Array): boolean {
    if (this.#closed) return false;
    this.#header.setUint32(0, HEADER_BYTES + body.length, true);
    this.#header.setInt32(4, status, true);
    this.#header.setBigUint64(8, unique, true);
    this.#vectors[2] = addressOf(body);
    this.#vectors[3] = BigInt(body.length);
    return this.#libc.writev(this.#fd, this.#vectors, 2) === HEADER_BYTES + body.length;
  }
}
