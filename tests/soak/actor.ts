import { pause } from "../../protocol/clock.ts";
import { type Errno, errnoOf, messageOf } from "../../protocol/errors.ts";
import type { Connection } from "../../protocol/rpc/connection.ts";
import { dial } from "../../protocol/rpc/dial.ts";
import type { Deployment, Service } from "./deployment.ts";
import type { History } from "./history.ts";

/** What every part of a soak is given. */
export interface Run {
  deployment: Deployment;
  history: History;
  seed: number;
  /** Aborts when the time is up. */
  signal: AbortSignal;
}

/** A lost link or process, a full disk or cache, and a version that went before its bytes had come. */
const EXPECTED: Errno[] = ["EHOSTUNREACH", "ENOSPC", "ESTALE"];
/** No fault lasts this long. */
const HANG_MS = 60_000;
const RECOVERY_MS = 15_000;

/** Somebody who talks to one service, connects again when it has been killed, and records what goes wrong. */
export class Actor implements Disposable {
  #service: Service;
  #history: History;
  #connection?: Connection;

  constructor(service: Service, history: History) {
    this.#service = service;
    this.#history = history;
  }

  /** Tells whether `work` succeeded. After a failure it hangs up, as a program does that dies with its files open. */
  async attempt(work: (connection: Connection) => Promise<unknown>) {
    const watchdog = setTimeout(() => {
      this.#fail("hang", { message: `no answer in ${HANG_MS} ms`, expected: false });
      this.#connection?.close();
    }, HANG_MS);
    try {
      const url = this.#service.process?.url;
      if (url === undefined) return await pause(50).then(() => false);
      if (!this.#connection?.isOpen) this.#connection = await dial(url, {});
      await work(this.#connection);
      return true;
    } catch (error) {
      const errno = errnoOf(error);
      this.#fail(errno ?? "error", { message: messageOf(error), expected: EXPECTED.includes(errno!) });
      this.#connection?.close();
      return false;
    } finally {
      clearTimeout(watchdog);
    }
  }

  /** For when the faults have ended, and it must succeed. */
  async insist(work: (connection: Connection) => Promise<unknown>) {
    for (const deadline = performance.now() + RECOVERY_MS; performance.now() < deadline; await pause(100)) {
      if (await this.attempt(work)) return;
    }
    this.#fail("no recovery", { message: "it still fails, although there is no fault", expected: false });
  }

  [Symbol.dispose]() {
    this.#connection?.close();
  }

  #fail(cause: string, outcome: { message: string; expected: boolean }) {
    this.#history.record({ kind: "failure", via: this.#service.name, at: performance.now(), cause, ...outcome });
  }
}
