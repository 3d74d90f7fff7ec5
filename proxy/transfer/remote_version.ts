import { Buffer } from "node:buffer";
import { LarderError } from "../../protocol/errors.ts";
import { unpack } from "../../protocol/packing.ts";
import type { ServerMethods, ServerParams, ServerResult } from "../../protocol/server_methods.ts";
import type { Attachment } from "../attachment.ts";
import type { Link } from "../link.ts";
import { groupCount, type OutlineSource } from "./delta.ts";
import type { Pacer, Window } from "./window.ts";

/** Where the bytes of one version come from. */
export interface VersionSource extends OutlineSource, Disposable {
  /** Paces the reads. */
  readonly window: Pacer;
  /** Exactly `length` bytes of that version, which are the caller's, or an error. */
  read(offset: number, length: number): Promise<Uint8Array>;
  /** Its SHA-256, as the origin knows it. */
  digest(): Promise<string>;
}

/** A pin, which lasts only as long as the connection that it was made on. */
export interface Pin {
  attachment: Attachment;
  id: Promise<number | undefined>;
}

/** One version on a server, pinned so that it stays readable when it is replaced, and pinned again after a cut. */
export class RemoteVersion implements VersionSource {
  #link: Link;
  #store: string;
  #version: number;
  #pin?: Pin;
  #disposed = false;

  /** Takes over `pin`, if the open brought one. */
  constructor(link: Link, { store, version, pin }: { store: string; version: number; pin?: Pin }) {
    this.#link = link;
    this.#store = store;
    this.#version = version;
    this.#pin = pin;
  }

  get window(): Window {
    return this.#link.down;
  }

  async read(offset: number, length: number): Promise<Uint8Array> {
    const bytes = unpack(await this.call("store.read", { version: this.#version, offset, length }));
    if (bytes.length !== length) throw new LarderError("ESTALE", "the server's file is not the size that it was");
    return bytes;
  }

  async digest(): Promise<string> {
    return (await this.call("store.digest", { version: this.#version })).hash;
  }

  async groups(): Promise<Uint8Array> {
    const pages: Uint8Array[] = [];
    for (let first = 0;; first += groupCount(pages.at(-1)!)) {
      const { records, more } = await this.call("store.groups", { version: this.#version, first });
      pages.push(records);
      if (!more || records.length === 0) return Buffer.concat(pages);
    }
  }

  async chunks(groups: number[]): Promise<Uint8Array[]> {
    return (await this.call("store.chunks", { version: this.#version, groups })).records;
  }

  /** Calls a method about this version, with the version pinned. */
  call<K extends keyof ServerMethods>(method: K, params: ServerParams<K>): Promise<ServerResult<K>> {
    return this.#link.run((attachment) => {
      attachment.demandStore(this.#store);
      if (this.#disposed) throw new LarderError("ECANCELED");
      if (this.#pin?.attachment !== attachment) {
        // If the pin fails, the call that follows it says why.
        const id = attachment.call("store.pin", { version: this.#version }).then(({ pin }) => pin, () => undefined);
        this.#pin = { attachment, id };
      }
      return attachment.call(method, params);
    }, "patiently");
  }

  [Symbol.dispose](): void {
    this.#disposed = true;
    if (this.#pin) releasePin(this.#pin);
    this.#pin = undefined;
  }
}

export function releasePin({ attachment, id }: Pin): void {
  id.then((pin) => pin !== undefined && attachment.notify("store.release", { pin }));
}
