import { nextTurn } from "../../../protocol/clock.ts";

const TURN_MS = 4;

/** Splits a long run of synchronous steps into turns, so that sockets and timers are served between them. */
export class Turns {
  #start = performance.now();

  get due(): boolean {
    return performance.now() - this.#start > TURN_MS;
  }

  async next(): Promise<void> {
    await nextTurn();
    this.#start = performance.now();
  }
}
