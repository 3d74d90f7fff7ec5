import { LRUCache } from "lru-cache";
import { demand } from "../protocol/access.ts";
import { errnoOf, LarderError } from "../protocol/errors.ts";
import { KiB } from "../protocol/limits.ts";
import { unpack } from "../protocol/packing.ts";
import type { Lookup, ServerResult } from "../protocol/server_methods.ts";
import type { Attachment } from "./attachment.ts";
import { type Copies, DELTA_MIN_BYTES } from "./cache/copies.ts";
import type { Label } from "./cache/copy.ts";
import type { Question, View } from "./freshness/view.ts";
import type { Link } from "./link.ts";
import { type Asker, type Namespace, scopeOf } from "./namespace.ts";
import type { Arrivals } from "./transfer/arrivals.ts";
import type { Downloads } from "./transfer/downloads.ts";
import type { Reader } from "./transfer/readers.ts";
import { type Pin, releasePin, RemoteVersion, type VersionSource } from "./transfer/remote_version.ts";

/** With a delta or a neighbour in prospect, a new version comes with the open's answer only if it is no larger than this. */
const WHOLE_INSTEAD_OF_DELTA_BYTES = 32 * KiB;
const REMEMBERED_DETOURS = 10_000;

export interface OpenRequest extends Asker {
  create?: "missing" | "new";
  permissions?: number;
  /** An old version. */
  version?: number;
  /** False if the caller will replace all of it. */
  needsContent: boolean;
  /** Whether a cached copy will do if the server is away. */
  mayBeStale: boolean;
}

/** Where a path led, and the content if it is a file and that was needed. */
export interface Opened {
  store: string;
  lookup: Lookup;
  reader?: Reader;
  created?: boolean;
  stale?: boolean;
}

/** Where a version's bytes may be had more cheaply than from its origin. */
export interface OtherSources {
  readonly areAvailable: boolean;
  /** Takes over `origin`, to fall back on. */
  beside(origin: RemoteVersion, label: Label): VersionSource;
}

export interface OpenerOptions {
  origin: string;
  link: Link;
  view: View;
  namespace: Namespace;
  copies: Copies;
  downloads: Downloads;
  arrivals: Arrivals;
  otherSources: OtherSources;
  /** Told when content that is not cached is about to be asked for. */
  cold(path: string): void;
}

/** Opens files of one store, in one round trip at most where nothing gets in the way. */
export class Opener {
  #options: OpenerOptions;
  /** Where paths through links led last time. It only picks the copy to offer, so it may be outdated. */
  #detours = new LRUCache<string, string>({ maxSize: REMEMBERED_DETOURS, sizeCalculation: () => 1 });

  constructor(options: OpenerOptions) {
    this.#options = options;
  }

  async open(path: string, request: OpenRequest): Promise<Opened> {
    const { link } = this.#options;
    if (link.isStarting) await link.firstAttempt;
    try {
      const local = this.#withoutContent(path, request);
      // The copy that was offered may be evicted meanwhile, prove damaged, or be filed under another name.
      const opened = (local && await local) ?? await this.#ask(path, request, { offersCopy: true }) ??
        await this.#ask(path, request, { offersCopy: false });
      if (!opened) throw new LarderError("EPROTO", "the server gave no way to the file's content");
      return opened;
    } catch (error) {
      const stale = request.mayBeStale && errnoOf(error) === "EHOSTUNREACH" && await this.#stale(path, request);
      if (stale) return stale;
      throw error;
    }
  }

  /**
   * Tries what moves no content: the view, and waiting for the same file to arrive for somebody else. If neither
   * applies it says so without a promise, so that the caller's request is known to the very next open.
   */
  #withoutContent(path: string, request: OpenRequest): Promise<Opened | undefined> | undefined {
    const { namespace, arrivals } = this.#options;
    if (request.create === "new" || request.version !== undefined) return undefined;
    const query = { follow: true, grant: request.grant };
    const known = namespace.recall(path, query);
    const arrival = request.needsContent ? arrivals.of(path) : undefined;
    if (!arrival) return known && this.#fromCache(known, request);
    // The other's answer may predate this open, so it asks for itself, but only for the attributes.
    const joining = Promise.all([namespace.lookup(path, query), arrival]);
    return joining.then(([lookup]) => this.#fromCache(lookup, request));
  }

  #fromCache(lookup: Lookup, { create, needsContent }: OpenRequest): Promise<Opened | undefined> | undefined {
    const { origin, link, copies } = this.#options;
    const { path, attributes } = lookup;
    const store = link.last?.terms.store ?? copies.current(origin, path)?.label.store;
    if (store === undefined || (!attributes && create)) return undefined;
    if (attributes?.kind !== "file" || !needsContent) return Promise.resolve({ store, lookup });
    return this.#reuse({ origin, store, path, attributes })?.then((reader) => reader && { store, lookup, reader });
  }

  /** Opens the copy of this content, if there is one. Only with `source` can its download resume. */
  #reuse(label: Omit<Label, "checkedAt">, source?: () => VersionSource): Promise<Reader | undefined> | undefined {
    const { copies, downloads } = this.#options;
    const copy = copies.find(label);
    return copy && (source || downloads.isReady(copy)) ? downloads.reuse(copy, source) : undefined;
  }

  async #ask(path: string, request: OpenRequest, { offersCopy }: { offersCopy: boolean }): Promise<Opened | undefined> {
    const { link, view, arrivals, copies, origin } = this.#options;
    const { create, permissions, version, needsContent } = request;
    const resolved = view.recall(path, true)?.lookup.path ?? this.#detours.get(path) ?? path;
    const cached = offersCopy ? copies.latestComplete(origin, resolved) : undefined;
    const cachedSize = (cached ?? copies.current(origin, resolved))?.label.attributes.size ?? 0;
    const wholeOnly = cachedSize >= DELTA_MIN_BYTES || this.#options.otherSources.areAvailable || undefined;
    const first = wholeOnly ? WHOLE_INSTEAD_OF_DELTA_BYTES : link.down.piece;
    const wanted = needsContent ? { have: cached?.label.attributes.hash, first, wholeOnly } : {};
    using _expected = needsContent && version === undefined ? arrivals.expect([path]) : undefined;
    return await link.run(async (attachment) => {
      const question = view.ask(attachment.terms.store);
      const asking = attachment.call("store.open", {
        ...{ path, create, permissions, version, ...wanted },
        ...scopeOf(question, create ? request : { grant: request.grant }),
      });
      if (needsContent && !cached && !create && version === undefined) this.#options.cold(resolved);
      return await this.#receive(await asking, { path, request, question, attachment });
    }, create === "new" ? "never" : "quickly");
  }

  async #receive(
    answer: ServerResult<"store.open">,
    asked: { path: string; request: OpenRequest; question: Question; attachment: Attachment },
  ): Promise<Opened | undefined> {
    const { origin, link, view, downloads, otherSources } = this.#options;
    const { request, question, attachment } = asked;
    const { store } = question;
    const { path, attributes, missing } = answer;
    const lookup = { path, attributes, missing };
    const created = answer.created !== undefined;
    if (path === asked.path) this.#detours.delete(path);
    else this.#detours.set(asked.path, path);
    const isOld = request.version !== undefined || !view.isUntouched(question, path);
    let pin: Pin | undefined = answer.pin === undefined ? undefined : { attachment, id: Promise.resolve(answer.pin) };
    let reader: Reader | undefined;
    try {
      if (answer.created) await view.learnChange(question, answer.created, { own: 1, cause: request.client });
      else if (request.version === undefined) view.learn(question, lookup, { path: asked.path, follow: true });
      if (attributes?.kind !== "file" || !request.needsContent) return { store, lookup, created };
      const label = { origin, store, path, attributes, checkedAt: question.asked.wall };
      const source = (): VersionSource => {
        const remote = new RemoteVersion(link, { store, version: attributes.version, pin });
        pin = undefined;
        return otherSources.areAvailable ? otherSources.beside(remote, label) : remote;
      };
      const reusing = this.#reuse(label, source);
      reader = reusing && await reusing;
      const hasWay = answer.first !== undefined || pin !== undefined || attributes.size === 0;
      if (!reader && hasWay) {
        reader = downloads.fetch(label, { source, first: answer.first && unpack(answer.first), isOld });
      }
      return reader && { store, lookup, reader, created };
    } finally {
      if (pin) releasePin(pin);
    }
  }

  async #stale(path: string, { grant }: OpenRequest): Promise<Opened | undefined> {
    const { origin, copies, downloads } = this.#options;
    const copy = copies.current(origin, path);
    if (!copy?.isComplete) return undefined;
    demand(grant, "read", path);
    const { store, attributes } = copy.label;
    const reader = await downloads.reuse(copy);
    return reader && { store, lookup: { path, attributes }, reader, stale: true };
  }
}
