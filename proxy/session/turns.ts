/** Runs work in the order in which it is handed in. Shared work overlaps other shared work, and nothing else. */
export class Turns {
  /** Settles when the latest exclusive work has, and when all work has. Neither rejects. */
  #exclusive: Promise<unknown> = Promise.resolve();
  #all: Promise<unknown> = Promise.resolve();

  alone<T>(work: () => T | Promise<T>): Promise<T> {
    const result = this.#all.then(work);
    this.#all = this.#exclusive = result.then(ignore, ignore);
    return result;
  }

  shared<T>(work: () => T | Promise<T>): Promise<T> {
    const result = this.#exclusive.then(work);
    const before = this.#all;
    this.#all = result.then(() => before, () => before);
    return result;
  }
}

function ignore(): void {}
