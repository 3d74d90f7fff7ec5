import { demand, type Grant } from "../protocol/access.ts";
import { LarderError } from "../protocol/errors.ts";
import { LIMITS } from "../protocol/limits.ts";
import type { Content, Store } from "./store/store.ts";

/** Open content that stays open until its last use is disposed. */
export interface Use extends Disposable {
  readonly content: Content;
}

interface Shared {
  content: Content;
  uses: number;
}

/** The versions that one connection has open: for its pins, and for its requests under way. */
export class Pins {
  #store: Store;
  #grant: Grant;
  /** By version, newest last. */
  #open = new Map<number, Shared[]>();
  #pins = new Map<number, Use>();
  #lastPin = 0;
  #closed = false;

  constructor(store: Store, grant: Grant) {
    this.#store = store;
    this.#grant = grant;
  }

  get size(): number {
    return this.#pins.size;
  }

  /** Opens a version that the grant allows. One that is pinned is taken at once, before a later release can run. */
  async use(version: number): Promise<Use> {
    const shared = this.#open.get(version)?.at(-1);
    return shared ? this.#share(shared) : this.adopt(await this.#store.openVersion(version));
  }

  /** Takes over open content, and closes it unless the grant allows its path. */
  adopt(content: Content): Use {
    try {
      demand(this.#grant, "read", content.path);
    } catch (error) {
      content[Symbol.dispose]();
      throw error;
    }
    const shared = { content, uses: 0 };
    const { version } = content.attributes;
    this.#open.set(version, [...this.#open.get(version) ?? [], shared]);
    return this.#share(shared);
  }

  /** Keeps the content of a use open until `release`. */
  pin({ content }: Use): number {
    if (this.#closed) throw new LarderError("EHOSTUNREACH", "the connection was closed");
    if (this.#pins.size >= LIMITS.pins) throw new LarderError("EMFILE", `a proxy may pin ${LIMITS.pins} versions`);
    const shared = this.#open.get(content.attributes.version)!.find((each) => each.content === content)!;
    this.#pins.set(++this.#lastPin, this.#share(shared));
    return this.#lastPin;
  }

  release(pin: number): void {
    this.#pins.get(pin)?.[Symbol.dispose]();
    this.#pins.delete(pin);
  }

  /** Ends every pin. Requests under way, such as a commit, can still use versions. */
  close(): void {
    this.#closed = true;
    for (const pin of this.#pins.keys()) this.release(pin);
  }

  #share(shared: Shared): Use {
    const { content } = shared;
    const { version } = content.attributes;
    shared.uses++;
    return {
      content,
      [Symbol.dispose]: () => {
        if (--shared.uses > 0) return;
        const others = this.#open.get(version)!.filter((each) => each !== shared);
        if (others.length > 0) this.#open.set(version, others);
        else this.#open.delete(version);
        content[Symbol.dispose]();
      },
    };
  }
}
