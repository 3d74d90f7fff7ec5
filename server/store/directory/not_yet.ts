import { toLarderError } from "../../../protocol/errors.ts";

/**
 * The store resolves, checks and changes a path in one turn, so that no other request can come between. When such a
 * turn needs slow work first, such as hashing a large file, it throws this before it has changed anything.
 */
export class NotYet extends Error {
  readonly ready: Promise<void>;

  constructor(ready: Promise<void>) {
    super("not yet");
    this.ready = ready;
    // The turn may fail for another reason, such as a full disk, and then nobody waits.
    ready.catch(() => {});
  }
}

/** Runs `turn`, and again from its start after each `NotYet`, so that it relies on nothing seen before a wait. */
export async function whenReady<T>(turn: () => T): Promise<T> {
  for (;;) {
    try {
      return turn();
    } catch (error) {
      if (!(error instanceof NotYet)) throw error;
      await error.ready;
    }
  }
}

/** Runs `work`, and keeps the host's paths out of its errors. */
export async function withSafeErrors<T>(work: () => T | Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    throw toLarderError(error);
  }
}
