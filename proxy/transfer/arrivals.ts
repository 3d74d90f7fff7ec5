/** The paths whose content has been asked for and is not here yet, so that nobody asks for it a second time. */
export class Arrivals {
  #pending = new Map<string, Promise<void>>();

  /** Resolves when the request for `path` has ended, in any way. Undefined if there is none. */
  of(path: string): Promise<void> | undefined {
    return this.#pending.get(path);
  }

  /** Marks `paths` as asked for until the result is disposed. */
  expect(paths: string[]): Disposable {
    const { promise, resolve } = Promise.withResolvers<void>();
    for (const path of paths) this.#pending.set(path, promise);
    return {
      [Symbol.dispose]: () => {
        for (const path of paths) if (this.#pending.get(path) === promise) this.#pending.delete(path);
        resolve();
      },
    };
  }
}
