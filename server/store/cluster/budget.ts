/** Shares out a fixed amount among pieces of work, first come, first served. */
export class Budget {
  #free: number;
  #waiting: { amount: number; start(): void }[] = [];

  constructor(total: number) {
    this.#free = total;
  }

  /** Runs `work` once `amount`, which must not exceed the total, is free. */
  async spend<T>(amount: number, work: () => Promise<T>): Promise<T> {
    await new Promise<void>((start) => {
      this.#waiting.push({ amount, start });
      this.#admit();
    });
    try {
      return await work();
    } finally {
      this.#free += amount;
      this.#admit();
    }
  }

  #admit(): void {
    while (this.#waiting.length > 0 && this.#waiting[0].amount <= this.#free) {
      const { amount, start } = this.#waiting.shift()!;
      this.#free -= amount;
      start();
    }
  }
}
