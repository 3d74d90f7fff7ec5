/** Passes items on until `signal` aborts, and then throws its reason. */
export async function* cancellable<T>(items: AsyncIterable<T>, signal: AbortSignal): AsyncGenerator<T> {
  for await (const item of items) {
    signal.throwIfAborted();
    yield item;
  }
}

/** Every item of a paged listing, unless `signal` aborts first. */
export function collect<T>(items: AsyncIterable<T>, signal: AbortSignal): Promise<T[]> {
  return Array.fromAsync(cancellable(items, signal));
}
