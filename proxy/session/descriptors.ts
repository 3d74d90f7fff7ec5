import { LarderError, toLarderError } from "../../protocol/errors.ts";
import { LIMITS } from "../../protocol/limits.ts";
import type { Session } from "./session.ts";
import { Turns } from "./turns.ts";

const FIRST_DESCRIPTOR = 3;

/** A session with a position. */
export interface Descriptor {
  readonly session: Session;
  position: number;
  /** Set when a request that would have moved the position was turned away, until a seek gives it a new one. */
  isAdrift?: boolean;
}

/** What a request that was turned away would have changed. */
type Mark = "content" | "position";

/** One connection's numbers for its sessions. Work on each runs in the order in which it was asked for. */
export class Descriptors {
  #open = new Map<number, Descriptor & { turns: Turns; marks: Set<Mark>; publishes: number }>();
  #next = FIRST_DESCRIPTOR;

  add(session: Session): number {
    this.#open.set(this.#next, { session, position: 0, turns: new Turns(), marks: new Set(), publishes: 0 });
    return this.#next++;
  }

  /** Runs `work` in its turn. An error is given `action` and the file's name. */
  async use<T>(fd: number, action: string, work: (descriptor: Descriptor) => T | Promise<T>): Promise<T> {
    const descriptor = this.#open.get(fd);
    const unknown = (): LarderError => new LarderError("EBADF", `${action} ${fd}: no such descriptor`);
    if (!descriptor) throw unknown();
    const { session, turns, marks } = descriptor;
    marks.clear();
    return await turns.alone(async () => {
      if (session.closed) throw unknown();
      try {
        return await work(descriptor);
      } catch (error) {
        throw toLarderError(error).during(`${action} ${session.path ?? session.openedAs}`);
      } finally {
        if (session.closed) this.#open.delete(fd);
      }
    });
  }

  /** As `use`, for a close or a sync. Once it has been asked for, it is carried out even if the client leaves. */
  async publish<T>(fd: number, action: string, work: (descriptor: Descriptor) => Promise<T>): Promise<T> {
    const descriptor = this.#open.get(fd);
    if (descriptor) descriptor.publishes++;
    try {
      return await this.use(fd, action, work);
    } finally {
      if (descriptor) descriptor.publishes--;
    }
  }

  /** Records, in its turn, a request that was turned away. A run of them takes the memory of one. */
  markRefused(fd: number, mark: Mark, error: LarderError): void {
    const descriptor = this.#open.get(fd);
    if (!descriptor || descriptor.marks.has(mark)) return;
    descriptor.marks.add(mark);
    descriptor.turns.alone(() => {
      if (mark === "content") descriptor.session.refuseWrite(error);
      else descriptor.isAdrift = true;
    });
  }

  /** Acts out of turn, since what it stops is ahead of it. */
  interrupt(fd: number): void {
    this.#open.get(fd)?.session.interrupt();
  }

  /** Aborts each session that is still open after the work asked of it so far, without waiting for the others. */
  async release(): Promise<void> {
    for (const { session, publishes } of this.#open.values()) if (publishes === 0) session.interrupt();
    await Promise.allSettled([...this.#open.values()].map(({ session, turns }) => turns.alone(() => session.abort())));
  }
}

/** Moves a descriptor's position. */
export function seek(descriptor: Descriptor, offset: number, whence: "set" | "cur" | "end"): number {
  const position = offset + { set: 0, cur: descriptor.position, end: descriptor.session.size }[whence];
  if (position < 0) throw new LarderError("EINVAL", "that is before the start of the file");
  if (position > Number.MAX_SAFE_INTEGER - LIMITS.ioBytes) {
    throw new LarderError("EINVAL", "that position is too large");
  }
  if (whence !== "cur") descriptor.isAdrift = false;
  return descriptor.position = position;
}
