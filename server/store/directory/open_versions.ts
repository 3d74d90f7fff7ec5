import { hashBytes, hashSource } from "../../../protocol/content.ts";
import { errnoOf, LarderError } from "../../../protocol/errors.ts";
import type { Content } from "../store.ts";
import { attributesOf, type Known } from "./catalog.ts";
import { HostFile } from "./host_file.ts";
import { withSafeErrors } from "./not_yet.ts";
import { isRacy, sameStamp, SMALL_BYTES } from "./stamp.ts";

function rewritten(): LarderError {
  return new LarderError("ESTALE", "the file was rewritten outside Larder");
}

/** One version's open file, shared by all who read it. */
class OpenVersion {
  known: Known;
  users = 0;
  spoiled = false;
  readonly file: HostFile;
  #links: number;
  #hashing?: Promise<string>;
  #onHash: (hash: string) => void;

  constructor(known: Known, { file, onHash }: { file: HostFile; onHash: (hash: string) => void }) {
    this.known = known;
    this.file = file;
    this.#links = file.opened.links;
    this.#onHash = onHash;
  }

  /** Takes on a stamp that the store has found to be still this version's. */
  update(known: Known): void {
    this.known = { ...known, hash: known.hash ?? this.known.hash };
    this.#links = this.file.stamp().links;
  }

  /** The stamp is taken after the bytes, as a write changes it before it changes them. */
  async read(offset: number, length: number): Promise<Uint8Array> {
    const wanted = Math.max(0, Math.min(length, this.known.size - offset));
    for (;;) {
      const { size, hash } = this.known;
      const bytes = this.file.read(offset, wanted);
      const small = size <= SMALL_BYTES && hash !== null;
      if (this.#unchanged() && !(small && isRacy(this.known))) return bytes;
      if (small) return this.#verifiedWhole().subarray(offset, offset + wanted);
      if (hash === null) throw rewritten();
      await this.#hashThrough();
    }
  }

  hash(): Promise<string> {
    return this.known.hash === null ? this.#hashThrough() : Promise.resolve(this.known.hash);
  }

  /** Whether the stamp alone vouches for the bytes. Throws if it shows that they are another version's. */
  #unchanged(): boolean {
    const now = this.file.stamp();
    if (this.spoiled || now.size !== this.known.size) throw rewritten();
    if (sameStamp(now, this.known)) return true;
    // Losing a name changes ctime, and a deleted version must stay readable.
    if (now.links >= this.#links || !sameStamp({ ...now, ctime: this.known.ctime }, this.known)) return false;
    this.update({ ...this.known, ctime: now.ctime, checked: Date.now() });
    return true;
  }

  #verifiedWhole(): Uint8Array {
    const checked = Date.now();
    const stamp = this.file.stamp();
    const whole = this.file.read(0, this.known.size);
    if (hashBytes(whole) !== this.known.hash) this.#spoil();
    this.update({ ...this.known, ...stamp, checked });
    return whole;
  }

  #hashThrough(): Promise<string> {
    return this.#hashing ??= (this.known.hash === null ? this.#firstHash() : this.#hashAgain())
      .finally(() => this.#hashing = undefined);
  }

  async #firstHash(): Promise<string> {
    const hash = await hashSource({ size: this.known.size, read: (offset, length) => this.read(offset, length) });
    this.known = { ...this.known, hash };
    this.#onHash(hash);
    return hash;
  }

  async #hashAgain(): Promise<string> {
    const checked = Date.now();
    const stamp = this.file.stamp();
    const hash = await hashSource(this.file).catch((error) => {
      if (this.file.stamp().size !== stamp.size) this.#spoil();
      throw error;
    });
    if (hash !== this.known.hash) this.#spoil();
    if (!this.#unchanged()) this.update({ ...this.known, ...stamp, checked });
    return hash;
  }

  #spoil(): never {
    this.spoiled = true;
    throw rewritten();
  }
}

/** The versions that are being read. */
export class OpenVersions implements Disposable {
  /** The one that a version's next reader shares. */
  #open = new Map<number, OpenVersion>();
  /** Also those that are left to the readers that they have. */
  #all = new Set<OpenVersion>();
  #onHash: (version: number, hash: string) => void;

  /** `onHash` is told the hash of a version that had none. */
  constructor(onHash: (version: number, hash: string) => void) {
    this.#onHash = onHash;
  }

  open(known: Known, hostPath: string): Content {
    let shared = this.#open.get(known.version);
    if (!shared) {
      const onHash = (hash: string): void => this.#onHash(known.version, hash);
      this.#open.set(known.version, shared = new OpenVersion(known, { file: openVersionFile(hostPath), onHash }));
      this.#all.add(shared);
    }
    return this.#contentOf(shared, known);
  }

  /** A version that is neither current nor in history can still be had while someone holds it open. */
  reopen(version: number): Content | undefined {
    const shared = this.#open.get(version);
    return shared && this.#contentOf(shared, shared.known);
  }

  /** Says that a version has a new stamp or path, and the same bytes. */
  update(known: Known): void {
    const shared = this.#open.get(known.version);
    if (shared?.file.opened.ino === known.ino && !shared.spoiled) shared.update(known);
    // What has been done, or is yet done, to the file that was opened says nothing of the one that is vouched for.
    else this.#open.delete(known.version);
  }

  /** Says that a version's bytes have been, or may have been, rewritten in place. */
  spoil(version: number): void {
    const shared = this.#open.get(version);
    if (shared) shared.spoiled = true;
  }

  [Symbol.dispose](): void {
    for (const { file } of this.#all) file[Symbol.dispose]();
    this.#all.clear();
    this.#open.clear();
  }

  #contentOf(shared: OpenVersion, known: Known): Content {
    let disposed = false;
    shared.users++;
    return {
      path: known.path,
      attributes: attributesOf(known),
      size: known.size,
      read: (offset, length) => withSafeErrors(() => shared.read(offset, length)),
      hash: () => withSafeErrors(() => shared.hash()),
      [Symbol.dispose]: () => {
        if (disposed) return;
        disposed = true;
        if (--shared.users > 0) return;
        if (this.#open.get(known.version) === shared) this.#open.delete(known.version);
        this.#all.delete(shared);
        shared.file[Symbol.dispose]();
      },
    };
  }
}

function openVersionFile(hostPath: string): HostFile {
  try {
    return new HostFile(hostPath);
  } catch (error) {
    const errno = errnoOf(error);
    throw errno === "ENOENT" || errno === "ELOOP" ? new LarderError("ESTALE") : error;
  }
}
