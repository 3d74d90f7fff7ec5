import type { FileHandle } from "../client/file_handle.ts";

/** Passes items on until `signal` aborts, and then throws its reason at once, even if an item is on its way. */
export async function* cancellable<T>(items: AsyncIterable<T>, signal: AbortSignal): AsyncGenerator<T> {
  const iterator = items[Symbol.asyncIterator]();
  try {
    for (;;) {
      signal.throwIfAborted();
      const next = await unlessAborted(iterator.next(), signal);
      if (next.done) return;
      yield next.value;
    }
  } finally {
    iterator.return?.().catch(() => {});
  }
}

/** Releases `file` at the end of a scope. Once cancelled it does not wait, since reads may be ahead of it in line. */
export function releasing(file: FileHandle, signal: AbortSignal): AsyncDisposable {
  return { [Symbol.asyncDispose]: () => unlessAborted(file.abort(), signal).catch(() => {}) };
}

/** Every item of a paged listing, unless `signal` aborts first. */
export function collect<T>(items: AsyncIterable<T>, signal: AbortSignal): Promise<T[]> {
  return Array.fromAsync(cancellable(items, signal));
}

function unlessAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    if (signal.aborted) abort();
    signal.addEventListener("abort", abort);
    work.then(resolve, reject).finally(() => signal.removeEventListener("abort", abort));
  });
}
