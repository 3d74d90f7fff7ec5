/** Runs work side by side while its costs fit a total. Work starts strictly in the order in which it was offered. */
export class Budget {
  #total: number;
  #spent = 0;
  #waiting = new Set<{ cost: number; start: () => void }>();

  constructor(total: number) {
    this.#total = total;
  }

  /** Work that costs more than the total runs alone. */
  spend<T>(cost: number, work: () => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const start = (): void => {
        Promise.try(work).then(resolve, reject).finally(() => {
          this.#spent -= cost;
          this.#admit();
        });
      };
      this.#waiting.add({ cost, start });
      this.#admit();
    });
  }

  #admit(): void {
    for (const next of this.#waiting) {
      if (this.#spent > 0 && this.#spent + next.cost > this.#total) return;
      this.#waiting.delete(next);
      this.#spent += next.cost;
      next.start();
    }
  }
}
