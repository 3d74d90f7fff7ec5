import { type LarderError, toLarderError } from "../../protocol/errors.ts";
import type { Attributes } from "../../protocol/schemas.ts";
import type { OpenFile } from "../file_system.ts";

export type AttributeChanges = Partial<Pick<Attributes, "mtime" | "permissions">>;

/** The one session that all programs with a node open read and write through. */
export class SharedFile {
  /** Open file descriptions, and how many of them may write. */
  handles = 0;
  writers = 0;
  /** The processes that have written since the last commit. 0 stands for any that can't be told. */
  readonly authors = new Set<number>();
  /** Whether an append has gone elsewhere than the kernel thought, so that its pages may have bytes out of place. */
  hasStrayPages = false;
  #session: OpenFile;
  #writable: boolean;
  /** To be set by the next commit. It is replaced, never changed, so that a commit can tell whether it took them all. */
  #pending?: AttributeChanges;
  /** The latest commit, which closes of duplicates share when nothing was written between them. */
  #commit?: { of: AttributeChanges; done: Promise<unknown> };
  /** The latest truncation, while it waits for its turn in the session. */
  #truncation?: { size: number };
  #awaitsClose: boolean;
  #created: boolean;
  #failure?: LarderError;

  /** `created` says that a program has just made the file, so that it counts as being written until it is closed. */
  constructor(session: OpenFile, { writable, created = false }: { writable: boolean; created?: boolean }) {
    this.#session = session;
    this.#writable = writable;
    this.#created = created && writable;
    this.#awaitsClose = session.dirty;
    if (session.dirty) this.#touch();
  }

  /** Where a commit would go. */
  get path(): string | undefined {
    return this.#session.path;
  }

  get size(): number {
    return this.#session.size;
  }

  /** Where the file will end when a write that is made now has its turn. A truncating open takes no lock in the kernel. */
  get appendOffset(): number {
    return this.#truncation?.size ?? this.size;
  }

  get writable(): boolean {
    return this.#writable;
  }

  /** Whether this mount's view of the file is ahead of the server's. */
  get unpublished(): boolean {
    return this.#pending !== undefined;
  }

  /** Whether changes of attributes should wait for the close, which is still to come. */
  get beingWritten(): boolean {
    return this.#created || this.unpublished;
  }

  /** Whether it was only created or truncated, which is how a shell begins a redirection. */
  get awaitsContent(): boolean {
    return this.unpublished && this.authors.size === 0;
  }

  /** Whether anything but a mapping has changed its content since a commit last began. */
  get awaitsClose(): boolean {
    return this.#awaitsClose;
  }

  /** Whether the server has yet to hear of the file at all. */
  get unborn(): boolean {
    return this.#session.attributes.version === 0;
  }

  /** Whether a failed commit has ended the session. */
  get failed(): boolean {
    return this.#failure !== undefined;
  }

  /** The published attributes with this mount's changes laid over them. */
  over(published: Attributes): Attributes {
    return this.#writable ? { ...published, ...this.#pending, size: this.size } : published;
  }

  /** Moves the readers over to a writable session of the same version. */
  async upgrade(session: OpenFile): Promise<void> {
    const reading = this.#session;
    this.#session = session;
    this.#writable = true;
    this.#awaitsClose = session.dirty;
    if (session.dirty) this.#touch();
    await reading.abort();
  }

  read(offset: number, length: number): Promise<Uint8Array> {
    return this.#live().read(offset, length);
  }

  write(offset: number, data: Uint8Array, { author, isMapped }: { author: number; isMapped: boolean }): Promise<void> {
    const session = this.#live();
    this.authors.add(author);
    this.#awaitsClose ||= !isMapped;
    this.#touch();
    return session.write(offset, data);
  }

  async truncate(size: number): Promise<void> {
    const session = this.#live();
    this.#awaitsClose = true;
    this.#touch();
    const truncation = this.#truncation = { size };
    try {
      await session.truncate(size);
    } finally {
      if (this.#truncation === truncation) this.#truncation = undefined;
    }
  }

  setAtCommit(changes: AttributeChanges): void {
    this.#pending = { ...this.#pending, ...changes };
  }

  /** Commits what is unpublished, and passes the new attributes to `published` before the file counts as clean. */
  async publish(published: (attributes: Attributes) => void): Promise<void> {
    const session = this.#live();
    const pending = this.#pending;
    this.#created = this.#awaitsClose = false;
    if (!pending) return;
    if (this.#commit?.of !== pending) this.#commit = { of: pending, done: session.sync(pending) };
    try {
      await this.#commit.done;
    } catch (error) {
      this.#commit = undefined;
      if (session.closed) this.#failure ??= toLarderError(error);
      throw this.#failure ?? error;
    }
    published(session.attributes);
    if (this.#pending !== pending) return;
    this.#pending = undefined;
    this.authors.clear();
  }

  /** Drops whatever is unpublished. */
  async end(): Promise<void> {
    if (!this.#session.closed) await this.#session.abort();
  }

  /** The commit carries the time of the last write, so `stat` gives the same before the close and after it. */
  #touch(): void {
    this.setAtCommit({ mtime: Date.now() });
  }

  #live(): OpenFile {
    if (this.#failure) throw this.#failure;
    return this.#session;
  }
}
