import { EMPTY_HASH } from "../protocol/content.ts";
import { errnoOf, LarderError } from "../protocol/errors.ts";
import { LIMITS } from "../protocol/limits.ts";
import type { Call } from "../protocol/rpc/methods.ts";
import type { Fact, Lookup, ServerParams, ServerResult } from "../protocol/server_methods.ts";
import type { Changes } from "./changes.ts";
import type { Downloads } from "./downloads.ts";
import type { Pins, Use } from "./pins.ts";
import { ATTEMPTS, type Scope } from "./scope.ts";
import { requireParent } from "./store/rules.ts";
import type { Content, Store } from "./store/store.ts";

type Opened = ServerResult<"store.open">;

interface OpeningContext {
  store: Store;
  changes: Changes;
  pins: Pins;
  downloads: Downloads;
  scope: Scope;
  call: Call;
}

/** One `store.open`: the lookup, the creation if it is asked for, and the start of the download. */
export class Opening {
  #params: ServerParams<"store.open">;
  #context: OpeningContext;
  #created?: Fact[];
  #room?: Promise<void>;

  constructor(params: ServerParams<"store.open">, context: OpeningContext) {
    this.#params = params;
    this.#context = context;
  }

  async run(): Promise<Opened> {
    const { version, create } = this.#params;
    if (version !== undefined) return await this.#openPast(version);
    if (create === "new") await this.#demandAbsent();
    for (let attempt = 1;; attempt++) {
      try {
        return { ...await this.#openCurrent(), created: this.#created };
      } catch (error) {
        // An outside program rewrote the file while it was read, or another caller was first to create it.
        const errno = errnoOf(error);
        const lostRace = errno === "ESTALE" || (errno === "EEXIST" && create === "missing");
        if (!lostRace || attempt === ATTEMPTS) throw error;
      }
    }
  }

  /** Creating follows links, but a link that leads nowhere still exists. */
  async #demandAbsent(): Promise<void> {
    const { store, scope } = this.#context;
    const found = await store.lookup(scope.admit("write", this.#params.path), { follow: false });
    scope.admit("write", found.path);
    if (found.attributes) throw new LarderError("EEXIST");
  }

  async #openCurrent(): Promise<Opened> {
    const { store, scope, pins } = this.#context;
    const { path, create } = this.#params;
    const discard = ({ content }: Lookup & { content?: Content }): void => content?.[Symbol.dispose]();
    const { content, ...found } = await scope.resolve(path, (path) => store.open(path), discard);
    using use = content && pins.adopt(content);
    if (create && !found.attributes) return await this.#create(found);
    if (create === "new" && !this.#created) throw new LarderError("EEXIST");
    return use ? await this.#start(found, use) : found;
  }

  async #create({ missing, ...found }: Lookup): Promise<Opened> {
    const { store, scope, changes } = this.#context;
    const { path, permissions, have, first } = this.#params;
    requireParent({ ...found, missing });
    const { facts } = await changes.apply(scope, {
      paths: [path],
      make: ([path], author) => store.create(path, { ...author, permissions }),
    });
    this.#created = facts;
    const [{ path: made, attributes }] = facts;
    if (made !== found.path || attributes?.kind !== "file" || attributes.size > 0) {
      throw new LarderError("ESTALE", "the file changed while it was being created");
    }
    const sendsNothing = first === undefined || have === EMPTY_HASH;
    return {
      ...found,
      attributes: { ...attributes, hash: EMPTY_HASH },
      first: sendsNothing ? undefined : { data: new Uint8Array() },
    };
  }

  async #openPast(version: number): Promise<Opened> {
    const { store, scope, pins } = this.#context;
    const { path, via } = await scope.resolve(this.#params.path, (path) => store.lookup(path, { follow: true }));
    const content = await store.openVersion(version).catch((error: unknown) => {
      if (errnoOf(error) !== "ESTALE") throw error;
    });
    if (content?.path !== path) {
      content?.[Symbol.dispose]();
      throw new LarderError("ENOENT", `its history has no version ${version}`);
    }
    using use = pins.adopt(content);
    return await this.#start({ path, via }, use);
  }

  async #start(found: Lookup, use: Use): Promise<Opened> {
    const { pins, downloads, call } = this.#context;
    const { have, first, wholeOnly } = this.#params;
    const { content } = use;
    const isWhole = first !== undefined && content.size <= first;
    const needsHash = isWhole || (have !== undefined && content.size <= LIMITS.ioBytes);
    const hash = content.attributes.hash ?? (needsHash ? await content.hash() : undefined);
    const opened: Opened = { ...found, attributes: { ...content.attributes, hash } };
    if (first === undefined || (have !== undefined && have === hash)) return opened;
    if (isWhole || (first > 0 && !wholeOnly)) {
      const length = Math.min(first, content.size);
      // A second attempt must not wait for room that the first one has taken.
      await (this.#room ??= call.reserve(length));
      opened.first = downloads.pack(await content.read(0, length));
    }
    if (!isWhole) opened.pin = pins.pin(use);
    return opened;
  }
}
