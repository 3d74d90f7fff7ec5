/** An open file or directory that can be made durable. */
export interface Flushable extends Disposable {
  /** Resolves once all that was written before the call is on the disk. */
  flush(): Promise<void>;
}

interface Shared {
  file: Deno.FsFile;
  users: number;
  /** The latest flush, and the one that has yet to begin, which every new caller joins. */
  last: Promise<void>;
  next?: Promise<void>;
}

/** Lets changes that run side by side share their flushes. */
export class Flusher {
  #open = new Map<string, Shared>();

  /** A change opens its directories first, so that it neither loses them to a rename nor finds out too late that it may not. */
  open(hostPath: string): Flushable {
    const file = Deno.openSync(hostPath, { read: true });
    const { dev, ino } = file.statSync();
    const key = `${dev}:${ino}`;
    const shared = this.#open.get(key) ?? { file, users: 0, last: Promise.resolve() };
    if (shared.users++ > 0) file.close();
    this.#open.set(key, shared);
    return {
      flush: () => flush(shared),
      [Symbol.dispose]: () => {
        if (--shared.users > 0) return;
        this.#open.delete(key);
        shared.file.close();
      },
    };
  }
}

function flush(shared: Shared): Promise<void> {
  const begin = (): Promise<void> => {
    shared.next = undefined;
    return shared.file.sync();
  };
  return shared.next ??= shared.last = shared.last.then(begin, begin);
}

/** Waits for every flush, even if one fails, so that none outlives its descriptor. */
export async function flushAll(targets: Flushable[]): Promise<void> {
  for (const outcome of await Promise.allSettled(targets.map((target) => target.flush()))) {
    if (outcome.status === "rejected") throw outcome.reason;
  }
}
