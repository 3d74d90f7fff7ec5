import type { Published } from "../protocol/client_methods.ts";
import { hashBytes, hashSource } from "../protocol/content.ts";
import { errnoOf, LarderError, messageOf, toLarderError } from "../protocol/errors.ts";
import type { Attributes } from "../protocol/schemas.ts";
import type { Cache } from "./cache/cache.ts";
import type { Unsent } from "./cache/unsent.ts";
import type { Question, View } from "./freshness/view.ts";
import type { Link } from "./link.ts";
import { type Asker, scopeOf } from "./namespace.ts";
import type { Downloads } from "./transfer/downloads.ts";
import type { Reader } from "./transfer/readers.ts";
import { Uploader } from "./transfer/upload.ts";
import { type Lineage, planUpload } from "./transfer/upload_plan.ts";

export interface PublishRequest extends Asker {
  ifVersion?: number;
  lineage?: Lineage;
  /** Whether the client no longer wants these bytes published, or kept. */
  isInterrupted?: () => boolean;
  /** For a second try, which may go to another path than the entry's own, and to whichever store the server has. */
  retry?: { path: string; toAnyStore: boolean };
}

/** A commit's outcome, and a reader of what it published. The caller must dispose of the reader. */
export interface Receipt extends Published {
  attributes: Attributes;
  reader: Reader;
}

export interface PublisherOptions {
  origin: string;
  link: Link;
  view: View;
  cache: Cache;
  downloads: Downloads;
}

/** Turns entries of the unsent list into versions. One that fails stays on the list; one that succeeds is a copy. */
export class Publisher {
  commits = 0;
  #options: PublisherOptions;
  #uploader: Uploader;

  constructor(options: PublisherOptions) {
    this.#options = options;
    this.#uploader = new Uploader(options.link);
  }

  async publish(entry: Unsent, request: PublishRequest): Promise<Receipt> {
    const { cache, view } = this.#options;
    entry.sending = true;
    const hash = hashSource(entry.blob);
    const vouching = hash.then((value) => void (entry.hash ?? cache.unsent.vouch(entry, value)), () => {});
    try {
      if (entry.hash !== undefined && entry.hash !== await hash) {
        throw new LarderError("EIO", "the unsent file was damaged in the cache");
      }
      return await this.#commit(entry, hash, request);
    } catch (thrown) {
      const error = toLarderError(thrown);
      if (error.errno === "ECANCELED" && request.isInterrupted?.()) {
        await vouching;
        cache.unsent.remove(entry);
        entry.blob.delete();
        throw error;
      }
      if (errnoOf(error) !== "EACCES") await view.doubt([request.retry?.path ?? entry.path], request.client);
      await vouching;
      await cache.unsent.keep(entry, `${error.errno}: ${error.message}`);
      throw new LarderError(error.errno, `${messageOf(error)}; the bytes are kept as unsent file ${entry.id}`, {
        cause: error.cause,
      });
    }
  }

  async #commit(entry: Unsent, hashing: Promise<string>, request: PublishRequest): Promise<Receipt> {
    const { origin, link, view, cache, downloads } = this.#options;
    const { blob, baseVersion, mtime, permissions, createPermissions } = entry;
    const { path } = request.retry ?? entry;
    const { store } = request.retry?.toAnyStore
      ? await link.run(({ terms }) => Promise.resolve(terms), "never")
      : entry;
    const { ifVersion, lineage } = request;
    // A delta only saves bytes. If it can't be worked out, the whole file goes, and that reports any lasting fault.
    const delta = await planUpload(blob, { link, copies: cache.copies, origin, store, path, lineage }).catch(
      (error) => {
        if (errnoOf(error) === "EHOSTUNREACH") throw error;
        return undefined;
      },
    );
    // A repeat under the same id gets the first answer, so another destination needs another id.
    const upload = `${entry.id}-${hashBytes(path).slice(0, 16)}`;
    let question!: Question;
    const checkWanted = (): void => {
      // Once a commit has been sent it may have taken effect, and only its answer can tell.
      if (question === undefined && request.isInterrupted?.()) throw new LarderError("ECANCELED");
    };
    const { version, overwrote, facts } = await this.#uploader.send(upload, {
      ...{ store, content: blob, delta, checkWanted, isResumed: request.retry !== undefined },
      hash: hashing,
      commit: (attachment, { hash, parts }) =>
        attachment.call("store.commit", {
          ...{ upload, path, size: blob.size, hash, parts, base: baseVersion, ifVersion },
          ...{ mtime, permissions, createPermissions },
          ...scopeOf(question = view.ask(store), request),
        }),
    });
    this.commits++;
    downloads.bytesSaved += delta?.reuses.reduce((sum, { length }) => sum + length, 0) ?? 0;

    // The facts may be of a later change already, when the answer is a repeat.
    const [fact] = facts;
    const isCurrent = fact.attributes?.version === version;
    const attributes: Attributes = {
      ...isCurrent ? fact.attributes! : { kind: "file", mtime: mtime ?? question.asked.wall, permissions: 0o644 },
      ...{ version, size: blob.size, hash: await hashing },
    };
    // A reader may have been shown the version before this one while the commit was under way. It doesn't know better.
    const rival = cache.copies.current(origin, fact.path)?.label;
    const replacedAt = rival?.store === store && rival.attributes.version < version ? rival.checkedAt : 0;
    const label = { origin, store, path: fact.path, attributes, checkedAt: Math.max(question.asked.wall, replacedAt) };
    const copy = cache.copies.add(blob, label, { isOld: !isCurrent });
    cache.unsent.remove(entry);
    const reader = downloads.readerOf(copy);
    await view.learnChange(question, facts, { own: 1, asked: [path], cause: request.client });
    return { version, overwrote, attributes, reader };
  }
}
