import { pause } from "../../protocol/clock.ts";
import { errnoNumber, LarderError, messageOf, toLarderError } from "../../protocol/errors.ts";
import type { Log } from "../../protocol/log.ts";
import { KernelErrno, Opcode } from "./kernel/constants.ts";
import type { Request } from "./kernel/request.ts";
import { isDying } from "./processes.ts";

export type Handlers = Partial<Record<number, (request: Request) => void | Promise<void>>>;

/** Requests whose outcome the kernel need not learn. The others end within the proxy's time-out. */
const ABANDONABLE: ReadonlySet<number> = new Set([
  Opcode.LOOKUP,
  Opcode.GETATTR,
  Opcode.OPEN,
  Opcode.READ,
  Opcode.READDIR,
  Opcode.FLUSH,
  Opcode.FSYNC,
]);
const DYING_POLL_MS = 100;

/** Runs each request's handler, and turns its failure into an error number. */
export class Dispatcher {
  readonly #handlers: Handlers;
  readonly #log: Log;
  readonly #running = new Map<bigint, { request: Request; done: Promise<void> }>();

  constructor(handlers: Handlers, log: Log) {
    this.#handlers = handlers;
    this.#log = log;
  }

  dispatch(request: Request): void {
    if (request.opcode === Opcode.INTERRUPT) return void this.#interrupt(request.u64());
    const handler = this.#handlers[request.opcode];
    // The kernel remembers ENOSYS, and from then on does the job itself or tells programs that it is unsupported.
    if (!handler) return request.fail(KernelErrno.ENOSYS);
    const done = this.#run(request, handler).then(() => void this.#running.delete(request.unique));
    this.#running.set(request.unique, { request, done });
  }

  /** Resolves once every request dispatched so far has been dealt with. */
  async settled(): Promise<void> {
    await Promise.all([...this.#running.values()].map(({ done }) => done));
  }

  async #run(request: Request, handler: NonNullable<Handlers[number]>): Promise<void> {
    try {
      await handler(request);
    } catch (error) {
      const level = error instanceof LarderError ? "debug" : "error";
      this.#log(level, "a request to the mount failed", { opcode: request.opcode, reason: messageOf(error) });
      request.fail(errnoNumber(toLarderError(error).errno));
    }
  }

  /**
   * Programs don't expect EINTR from a disk, so only one that a signal is killing is let go, and the work goes on.
   * The kernel reports just the first signal, which may be a harmless one, so keep watching.
   */
  async #interrupt(unique: bigint): Promise<void> {
    const request = this.#running.get(unique)?.request;
    if (!request || !ABANDONABLE.has(request.opcode)) return;
    while (!request.answered) {
      if (await isDying(request.pid)) request.fail(KernelErrno.EINTR);
      else await pause(DYING_POLL_MS);
    }
  }
}
