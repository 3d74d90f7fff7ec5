/** Admits work in order while what is already admitted weighs less than a bound. */
export class Semaphore {
  #bound: () => number;
  #held = 0;
  #waiting: { weight: number; admit: () => void }[] = [];

  constructor(bound: () => number) {
    this.#bound = bound;
  }

  /** Whether new work would have to wait. */
  get isFull(): boolean {
    return this.#waiting.length > 0 || this.#held >= this.#bound();
  }

  /** Resolves when admitted. The caller must then `release` the same weight. */
  acquire(weight: number): Promise<void> {
    return new Promise((admit) => {
      this.#waiting.push({ weight, admit });
      this.release(0);
    });
  }

  release(weight: number): void {
    this.#held -= weight;
    while (this.#waiting.length > 0 && this.#held < this.#bound()) {
      const next = this.#waiting.shift()!;
      this.#held += next.weight;
      next.admit();
    }
  }

  async run<T>(weight: number, work: () => Promise<T>): Promise<T> {
    await this.acquire(weight);
    try {
      return await work();
    } finally {
      this.release(weight);
    }
  }
}
