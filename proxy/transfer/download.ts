import { errnoOf, LarderError, messageOf, toLarderError } from "../../protocol/errors.ts";
import type { Log } from "../../protocol/log.ts";
import { free } from "../../protocol/memory.ts";
import { type Range, Ranges } from "../../protocol/ranges.ts";
import type { Copies } from "../cache/copies.ts";
import type { Copy } from "../cache/copy.ts";
import { PrefixHash } from "./prefix_hash.ts";
import type { VersionSource } from "./remote_version.ts";
import { type Basis, seed } from "./seeding.ts";

/** How often what has arrived is made to survive a restart. */
const CHECKPOINT_MS = 3_000;
/** How long a read waits for a delta to be worked out before it goes straight to the server. */
const PLAN_PATIENCE_MS = 3_000;

export interface DownloadOptions {
  source: VersionSource;
  copies: Copies;
  log: Log;
  /** The start of the file, if the open brought it. */
  first?: Uint8Array;
  basis?: Basis;
  /** Told of bytes that did not have to cross the link. */
  saved(bytes: number): void;
  /** Called when it will fetch nothing more. */
  ended(): void;
}

interface Waiter extends Range {
  /** Called with whether the range is in the copy. */
  resolve(arrived: boolean): void;
  reject(error: unknown): void;
}

/** Fills one copy from one version, for all of its readers. The ranges that they wait for go first. */
export class Download {
  readonly source: VersionSource;
  #copy: Copy;
  #size: number;
  #options: DownloadOptions;
  #arrived: Ranges;
  /** What has arrived, has been asked for, or will come from the basis. */
  #claimed: Ranges;
  #hash: PrefixHash;
  #digest?: Promise<string>;
  #waiters = new Set<Waiter>();
  /** Where to go on when nobody is waiting: after the latest read. */
  #cursor = 0;
  /** `stalled` waits for the link. `bypassed` has no disk to write to, so its readers read from the source. */
  #state: "planning" | "fetching" | "stalled" | "verifying" | "bypassed" | "ended" = "fetching";
  #failure?: LarderError;
  #isPumping = false;
  #isPlanSlow = false;
  #checkpointAt = performance.now() + CHECKPOINT_MS;
  #stop = new AbortController();

  constructor(copy: Copy, options: DownloadOptions) {
    this.#copy = copy;
    this.#size = copy.label.attributes.size;
    this.#options = options;
    this.source = options.source;
    this.#arrived = copy.arrived!;
    this.#claimed = new Ranges(this.#arrived.toArray());
    this.#hash = new PrefixHash((offset, length) => {
      this.#stop.signal.throwIfAborted();
      return copy.blob.read(offset, length);
    }, this.#arrived);
    copy.onDelete = () => this.cancel();
  }

  get remaining(): number {
    return this.#size - this.#arrived.bytes;
  }

  start(): void {
    const { basis, first } = this.#options;
    if (basis) this.#seed(basis);
    else if (first) this.#store(0, first);
    this.#pump();
  }

  /** Resolves true once the range is in the copy, or false if the caller should read it from `source` itself. */
  waitFor(start: number, end: number): Promise<boolean> {
    return new Promise((resolve, reject) => {
      this.#cursor = start;
      this.#waiters.add({ start, end, resolve, reject });
      this.resume();
      this.#wake();
    });
  }

  /** Resolves once the copy is complete and verified. */
  async whole(): Promise<void> {
    if (await this.waitFor(0, Infinity)) return;
    throw new LarderError("ENOSPC", "the cache's disk has no room for the file");
  }

  /** Goes on after the link was lost. */
  resume(): void {
    if (this.#state !== "stalled") return;
    this.#state = "fetching";
    this.#pump();
  }

  /** Stops for good. What has arrived stays in the copy, for a later download to start from. */
  cancel(): void {
    if (this.#state === "planning") this.#options.copies.drop(this.#copy);
    this.#end(new LarderError("ECANCELED"));
  }

  async #seed(basis: Basis): Promise<void> {
    this.#state = "planning";
    const timer = setTimeout(() => {
      this.#isPlanSlow = true;
      this.#wake();
    }, PLAN_PATIENCE_MS);
    let promised: Range[] = [];
    const proceed = (): void => {
      clearTimeout(timer);
      if (this.#state !== "planning") return;
      this.#copy.blob.resize(this.#size);
      this.#state = "fetching";
    };
    try {
      using _held = basis;
      await seed(this.#copy.blob, basis, {
        target: this.source,
        signal: this.#stop.signal,
        planned: (reuses) => {
          promised = reuses.map(({ offset, length }) => ({ start: offset, end: offset + length }));
          for (const { start, end } of promised) this.#claimed.add(start, end);
          proceed();
          this.#pump();
        },
        placed: (start, end) => {
          this.#options.saved(end - start);
          this.#record(start, end);
        },
      });
    } catch (error) {
      // Whatever the basis did not supply is fetched like any other range, and that fetch reports any lasting fault.
      this.#options.log("debug", "a delta was given up", { path: this.#copy.label.path, error: messageOf(error) });
      for (const { start, end } of promised) this.#unclaim(start, end);
      this.#onDisk(proceed);
    }
    this.#pump();
  }

  async #pump(): Promise<void> {
    if (this.#isPumping) return;
    this.#isPumping = true;
    for (let range = this.#next(); range; range = this.#next()) {
      const { start, end } = range;
      this.#claimed.add(start, end);
      const { done } = await this.source.window.start(end - start, () => this.source.read(start, end - start));
      done.then((bytes) => {
        this.#store(start, bytes);
        free(bytes);
      }, (error) => {
        this.#unclaim(start, end);
        this.#fail(error);
      });
      // Asked for now, so that a server that has yet to hash the file does so during the transfer.
      this.#expectedHash().catch(() => {/* It is asked for again at the end. */});
    }
    this.#isPumping = false;
    this.#verifyIfWhole();
  }

  #next(): Range | undefined {
    if (this.#state !== "fetching") return undefined;
    // Whoever waits for the whole file is served by any order, and must not keep the reads waiting.
    const reads = [...this.#waiters].filter(isRead);
    for (const { start, end } of [...reads, { start: this.#cursor, end: Infinity }, { start: 0, end: Infinity }]) {
      const gap = this.#claimed.firstGap(start, this.#size);
      if (gap && gap.start < end) {
        return { start: gap.start, end: Math.min(gap.end, gap.start + this.source.window.piece) };
      }
    }
    return undefined;
  }

  #unclaim(start: number, end: number): void {
    for (const gap of this.#arrived.gaps(start, end)) this.#claimed.remove(gap.start, gap.end);
  }

  #store(offset: number, bytes: Uint8Array): void {
    if (this.#stop.signal.aborted) return;
    if (this.#onDisk(() => this.#copy.blob.write(offset, bytes))) this.#record(offset, offset + bytes.length, bytes);
  }

  #record(start: number, end: number, bytes?: Uint8Array): void {
    this.#arrived.add(start, end);
    this.#claimed.add(start, end);
    this.#hash.offer(start, bytes);
    this.#verifyIfWhole();
    this.#wake();
    if (this.#state !== "fetching" || performance.now() < this.#checkpointAt) return;
    this.#checkpointAt = Infinity;
    this.#options.copies.checkpoint(this.#copy).catch(() => {/* A restart will fetch more again. */})
      .finally(() => this.#checkpointAt = performance.now() + CHECKPOINT_MS);
  }

  /** Runs a step that writes to the copy. If the disk refuses, the readers carry on without the copy. */
  #onDisk(step: () => void): boolean {
    try {
      step();
      return true;
    } catch (error) {
      if (this.#stop.signal.aborted) return false;
      this.#options.log("warn", "a file could not be cached", { path: this.#copy.label.path, error: messageOf(error) });
      this.#state = "bypassed";
      this.#stop.abort();
      this.#wake();
      this.#options.copies.drop(this.#copy);
      return false;
    }
  }

  #expectedHash(): Promise<string> {
    const { hash } = this.#copy.label.attributes;
    return this.#digest ??= hash !== undefined ? Promise.resolve(hash) : this.source.digest().catch((error) => {
      this.#digest = undefined;
      throw error;
    });
  }

  async #verifyIfWhole(): Promise<void> {
    if (this.#state !== "fetching" || !this.#arrived.covers(0, this.#size)) return;
    this.#state = "verifying";
    try {
      const [actual, expected] = await Promise.all([this.#hash.finish({ size: this.#size }), this.#expectedHash()]);
      if (this.#stop.signal.aborted) return;
      if (actual !== expected) {
        this.#arrived.remove(0, this.#size);
        throw new LarderError("EIO", "the downloaded file does not match its hash");
      }
      this.#options.copies.complete(this.#copy, actual);
      this.#end();
    } catch (error) {
      this.#fail(error);
    }
  }

  #fail(error: unknown): void {
    if (this.#stop.signal.aborted) return;
    const errno = errnoOf(error);
    if (errno !== "EHOSTUNREACH" && errno !== "EAGAIN") {
      this.#options.log("warn", "a download failed", { path: this.#copy.label.path, error: messageOf(error) });
      this.#end(toLarderError(error));
      return this.#options.copies.drop(this.#copy);
    }
    this.#state = "stalled";
    this.#wake();
    for (const waiter of this.#waiters) waiter.reject(error);
    this.#waiters.clear();
  }

  #end(failure?: LarderError): void {
    if (this.#state === "ended") return;
    this.#state = "ended";
    this.#failure = failure;
    this.#stop.abort();
    this.source[Symbol.dispose]();
    this.#copy.onDelete = undefined;
    if (this.#copy.holders === 0) this.#copy.blob.rest();
    this.#wake();
    this.#options.ended();
  }

  #wake(): void {
    // The read that reaches the end of a whole file waits for the hash, so that a fault can still be reported.
    const isHeldBack = (waiter: Waiter): boolean => this.#state === "verifying" && waiter.end >= this.#size;
    for (const waiter of this.#waiters) {
      if (this.#copy.isComplete || (this.#arrived.covers(waiter.start, waiter.end) && !isHeldBack(waiter))) {
        waiter.resolve(true);
      } else if (this.#failure) waiter.reject(this.#failure);
      else if (this.#state === "bypassed" || (this.#state === "planning" && this.#isPlanSlow && isRead(waiter))) {
        waiter.resolve(false);
      } else continue;
      this.#waiters.delete(waiter);
    }
  }
}

function isRead({ end }: Waiter): boolean {
  return end !== Infinity;
}
