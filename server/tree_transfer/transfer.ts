import { errnoOf, messageOf } from "../../protocol/errors.ts";

/** What an import or an export has done so far. */
export interface Totals {
  files: number;
  directories: number;
  links: number;
  bytes: number;
  /** Files that the store had already. They are not counted in `files`. */
  unchanged: number;
  /** Entries that were left out. */
  problems: number;
}

export interface TransferOptions {
  /** The directory in the store. Defaults to the root. */
  path?: string;
  /** Called at each step, with the same object each time. */
  progress?(totals: Totals): void;
  /** Called for each entry that is left out. The rest of the tree is still moved. */
  problem?(path: string, reason: string): void;
}

/** At the top of a directory store this holds its state, which is no part of the tree. */
export const STATE_FOLDER = ".larder";

const PARALLEL_ENTRIES = 16;
/** After one of these, every other entry would fail too. */
const FATAL = ["EHOSTUNREACH", "ENOSPC", "EROFS"];

/** Moves a few entries at a time, and keeps the count. */
export class Transfer {
  #totals: Totals = { files: 0, directories: 0, links: 0, bytes: 0, unchanged: 0, problems: 0 };
  #options: TransferOptions;
  #underWay = new Set<Promise<unknown>>();
  #fatal?: { error: unknown };

  constructor(options: TransferOptions) {
    this.#options = options;
  }

  /** Runs `walk`, and waits for all that it started. */
  async run(walk: () => Promise<unknown>): Promise<Totals> {
    await walk().finally(() => Promise.all(this.#underWay));
    if (this.#fatal) throw this.#fatal.error;
    return this.#totals;
  }

  count(total: keyof Totals, amount = 1): void {
    this.#totals[total] += amount;
    this.#options.progress?.(this.#totals);
  }

  leaveOut(path: string, reason: string): void {
    this.#options.problem?.(path, reason);
    this.count("problems");
  }

  /** Runs `work` for one entry. A failure leaves that entry out, unless it is one that ends the transfer. */
  async attempt(path: string, work: () => Promise<void>): Promise<void> {
    try {
      await work();
    } catch (error) {
      if (this.#fatal || FATAL.includes(errnoOf(error) ?? "")) throw (this.#fatal ??= { error }).error;
      this.leaveOut(path, messageOf(error));
    }
  }

  /** Resolves once `work` has started. */
  async start(path: string, work: () => Promise<void>): Promise<void> {
    while (this.#underWay.size >= PARALLEL_ENTRIES) await Promise.race(this.#underWay);
    if (this.#fatal) throw this.#fatal.error;
    const done: Promise<unknown> = this.attempt(path, work).catch(() => {}).then(() => this.#underWay.delete(done));
    this.#underWay.add(done);
  }

  /** As `start`, but `work` follows all that has started: a directory's attributes are set after its entries. */
  startLast(path: string, work: () => Promise<void>): Promise<void> {
    const earlier = Promise.all(this.#underWay);
    return this.start(path, () => earlier.then(work));
  }
}
