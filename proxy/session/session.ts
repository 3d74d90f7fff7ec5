import type { Published } from "../../protocol/client_methods.ts";
import type { Clock } from "../../protocol/clock.ts";
import type { ByteSource } from "../../protocol/content.ts";
import { LarderError, toLarderError } from "../../protocol/errors.ts";
import { LIMITS } from "../../protocol/limits.ts";
import type { Attributes } from "../../protocol/schemas.ts";
import { formatSize } from "../../protocol/units.ts";
import type { Cache } from "../cache/cache.ts";
import type { OpenFile, PublishOptions } from "../file_system.ts";
import type { Asker } from "../namespace.ts";
import type { Origin } from "../origin.ts";
import type { Reader } from "../transfer/readers.ts";
import type { PathGate } from "./path_gate.ts";
import { duplicate, PrivateCopy } from "./private_copy.ts";
import { Turns } from "./turns.ts";

/** What a session needs of its client. */
export interface SessionContext {
  origin: Origin;
  cache: Cache;
  clock: Clock;
  asker: Asker;
  gate: PathGate;
  ended(session: Session): void;
}

export interface SessionStart {
  store: string;
  path: string;
  attributes: Attributes;
  /** Absent for a directory, and for content that starts empty. */
  reader?: Reader;
  writable?: boolean;
  append?: boolean;
  stale?: boolean;
  /** Whether it starts with an empty private copy, so that a close publishes even if nothing is written. */
  startsEmpty?: boolean;
  /** Whether the commit must find no file at the path. */
  mustBeNew?: boolean;
  /** For a file that the commit creates. */
  createPermissions?: number;
}

/** One file from open to close. It reads the version that it opened until its first write gives it a private copy. */
export class Session implements OpenFile {
  /** Its client changes this when it renames or unlinks the file. */
  path: string | undefined;
  attributes: Attributes;
  closed = false;
  readonly stale: boolean;
  readonly append: boolean;
  /** For listings of the cache. */
  readonly openedAs: string;
  #start: SessionStart;
  #context: SessionContext;
  #reader?: Reader;
  #private?: PrivateCopy;
  /** The size of the private copy while its commit is under way. */
  #sending?: number;
  #failedWrite?: LarderError;
  #isInterrupted = false;
  #stopWaiting?: () => void;
  #turns = new Turns();

  /** Takes over the reader, unless it throws. */
  constructor(start: SessionStart, context: SessionContext) {
    this.#start = { ...start, reader: undefined };
    this.#context = context;
    this.path = this.openedAs = start.path;
    this.attributes = start.attributes;
    this.stale = start.stale ?? false;
    this.append = start.append ?? false;
    this.#reader = start.reader;
    if (start.startsEmpty) {
      this.#private = new PrivateCopy(context.cache.space.allocate(0), { kept: 0, now: context.clock.now() });
    }
  }

  get origin(): Origin {
    return this.#context.origin;
  }

  get size(): number {
    return this.#private?.blob.size ?? this.#sending ?? this.attributes.size;
  }

  get dirty(): boolean {
    return this.#private !== undefined;
  }

  get privateCopy(): PrivateCopy | undefined {
    return this.#private;
  }

  read(offset: number, length: number): Promise<Uint8Array> {
    return this.#turns.shared(() =>
      this.#guarded(() => {
        if (this.attributes.kind === "directory") throw new LarderError("EISDIR");
        if (offset < 0 || length < 0) throw new LarderError("EINVAL", "the offset and the length can't be negative");
        const count = Math.min(length, this.size - offset);
        return count > 0 ? (this.#private?.blob ?? this.#reader!).read(offset, count) : new Uint8Array();
      })
    );
  }

  write(offset: number, data: Uint8Array): Promise<void> {
    return this.#change(async () => {
      if (this.append) offset = this.size;
      checkExtent(offset, data.length);
      if (data.length === 0) return;
      const replacesAll = offset === 0 && data.length >= this.size;
      await this.#inPrivate((copy) => copy.write(offset, data), {
        kept: replacesAll ? 0 : this.size,
        size: Math.max(this.size, offset + data.length),
      });
    });
  }

  async truncate(size: number): Promise<void> {
    if (size < 0 && this.#start.writable && !this.closed) throw new LarderError("EINVAL", "the size can't be negative");
    await this.#change(async () => {
      checkExtent(size, 0);
      if (size !== this.size) await this.#inPrivate((copy) => copy.truncate(size), { kept: size, size });
    });
  }

  /** Records a write that never reached the session, so that a close can't publish the file without it. */
  refuseWrite(error: LarderError): void {
    this.#change(() => Promise.reject(error)).catch(() => {/* The caller has reported it. */});
  }

  sync(options: PublishOptions = {}): Promise<Published> {
    return this.#turns.alone(() => this.#guarded(() => this.#publish(options, { ends: false })));
  }

  close(options: PublishOptions = {}): Promise<Published> {
    return this.#turns.alone(() => this.#guarded(() => this.#publish(options, { ends: true })));
  }

  /**
   * Makes an upload that is under way, or yet to start, fail with ECANCELED and drop its bytes. So does a first write
   * that needs the file's content, which may be a long time coming.
   */
  interrupt(): void {
    this.#isInterrupted = true;
    this.#stopWaiting?.();
  }

  abort(): Promise<void> {
    return this.#turns.alone(() => this.#guarded(() => this.#end()));
  }

  async #guarded<T>(work: () => T | Promise<T>): Promise<T> {
    if (this.closed) throw new LarderError("EBADF", "the descriptor is closed");
    try {
      return await work();
    } catch (error) {
      throw toLarderError(error);
    }
  }

  #change(work: () => Promise<void>): Promise<void> {
    return this.#turns.alone(() =>
      this.#guarded(async () => {
        if (!this.#start.writable) throw new LarderError("EBADF", "the descriptor is not open for writing");
        try {
          await work();
        } catch (error) {
          this.#failedWrite ??= toLarderError(error);
          throw error;
        }
      })
    );
  }

  /** Makes a change, after which the file has `size` bytes, and which needs only the first `kept` of the old ones. */
  async #inPrivate(change: (copy: PrivateCopy) => void, { kept, size }: { kept: number; size: number }): Promise<void> {
    if (this.#private) return change(this.#private);
    const { cache, clock } = this.#context;
    kept = Math.min(kept, this.size);
    if (size > cache.space.limit) {
      throw new LarderError(
        "ENOSPC",
        `the file needs ${formatSize(size)}, and the cache has ${formatSize(cache.space.limit)}`,
      );
    }
    const needsShared = kept > 0 || !cache.space.couldFit(size);
    const shared = needsShared ? await this.#unlessInterrupted(() => this.#reader?.whole()) : undefined;
    if (shared?.holders === 1 && !cache.space.couldFit(size) && cache.space.couldFit(size - shared.blob.size)) {
      // There is no room for both, and nobody else reads the shared copy, so it becomes the private one.
      this.#private = new PrivateCopy(cache.copies.takeBlob(shared), { kept: shared.blob.size, now: clock.now() });
      this.#dropReader();
      return change(this.#private);
    }
    const source: ByteSource = shared?.blob ??
      { size: this.size, read: (offset, length) => this.#unlessInterrupted(() => this.#reader!.read(offset, length)) };
    const blob = await duplicate(source, { space: cache.space, length: kept });
    const copy = new PrivateCopy(blob, { kept, now: clock.now() });
    try {
      change(copy);
    } catch (error) {
      blob.delete();
      throw error;
    }
    this.#private = copy;
    this.#dropReader();
  }

  #unlessInterrupted<T>(wait: () => T | Promise<T>): Promise<T> {
    const { promise, resolve, reject } = Promise.withResolvers<T>();
    this.#stopWaiting = () => reject(new LarderError("ECANCELED"));
    if (this.#isInterrupted) this.#stopWaiting();
    else Promise.try(wait).then(resolve, reject);
    return promise.finally(() => this.#stopWaiting = undefined);
  }

  async #publish(options: PublishOptions, { ends }: { ends: boolean }): Promise<Published> {
    if (this.#failedWrite && !options.force) {
      const { errno, message } = this.#failedWrite;
      throw new LarderError(errno, `an earlier write failed (${message}); use force to publish without it, or abort`);
    }
    const setsAttributes = this.#start.writable && (options.mtime !== undefined || options.permissions !== undefined);
    if (this.#private) this.#context.cache.unsent.demandRoom();
    this.#failedWrite = undefined;
    try {
      if (!this.#private && !setsAttributes) return { version: this.attributes.version };
      return await this.#context.gate.pass(() => this.path === undefined ? [] : [this.path], () => {
        if (this.path === undefined) return Promise.resolve({ version: this.attributes.version });
        return this.#private ? this.#commit(this.path, options) : this.#setAttributes(this.path, options);
      });
    } finally {
      if (ends) this.#end();
    }
  }

  async #commit(path: string, { ifVersion, mtime, permissions }: PublishOptions): Promise<Published> {
    const { origin, cache, asker } = this.#context;
    const { store, mustBeNew, createPermissions } = this.#start;
    const { blob, changed } = this.#private!;
    const base = this.attributes;
    const entry = cache.unsent.record({
      blob,
      store,
      path,
      baseVersion: base.version,
      mtime,
      permissions,
      createPermissions,
    });
    // From here the bytes belong to the unsent list, and after the commit to the cache.
    this.#private = undefined;
    this.#sending = blob.size;
    try {
      ifVersion ??= mustBeNew && base.version === 0 ? 0 : undefined;
      const { version, overwrote, attributes, reader } = await origin.publisher.publish(entry, {
        ...{ ...asker, ifVersion },
        lineage: { base, changed },
        isInterrupted: () => this.#isInterrupted,
      });
      this.attributes = attributes;
      this.#reader = reader;
      return { version, overwrote };
    } catch (error) {
      this.#end();
      throw error;
    } finally {
      this.#sending = undefined;
    }
  }

  async #setAttributes(path: string, { mtime, permissions }: PublishOptions): Promise<Published> {
    const { origin, asker } = this.#context;
    const { facts } = await origin.namespace.change("store.setattr", { path, follow: true, mtime, permissions }, asker);
    if (facts[0].attributes?.version === this.attributes.version) this.attributes = facts[0].attributes;
    return { version: this.attributes.version };
  }

  #dropReader(): void {
    this.#reader?.[Symbol.dispose]();
    this.#reader = undefined;
  }

  #end(): void {
    if (this.closed) return;
    this.closed = true;
    this.#private?.blob.delete();
    this.#private = undefined;
    this.#dropReader();
    this.#context.ended(this);
  }
}

function checkExtent(offset: number, length: number): void {
  if (offset < 0) throw new LarderError("EINVAL", "the offset can't be negative");
  if (offset + length > LIMITS.fileBytes) {
    throw new LarderError("ENOSPC", `a file may have ${formatSize(LIMITS.fileBytes)} at most`);
  }
}
