import { errnoOf, LarderError } from "../../protocol/errors.ts";
import { LIMITS, MiB } from "../../protocol/limits.ts";
import { free } from "../../protocol/memory.ts";
import { pack } from "../../protocol/packing.ts";
import { Ranges } from "../../protocol/ranges.ts";
import type { Part, ServerResult } from "../../protocol/server_methods.ts";
import type { Attachment } from "../attachment.ts";
import type { Blob } from "../cache/blob.ts";
import type { Link } from "../link.ts";
import type { Reuse } from "./delta.ts";
import { Semaphore } from "./semaphore.ts";

/** Below this size, hashing and assembling a file are too quick to be worth a second message. */
const OVERLAP_MIN_BYTES = 16 * MiB;

/** What a new file shares with a version that the server has. */
export interface Delta {
  basis: number;
  reuses: Reuse[];
}

export interface Upload {
  store: string;
  content: Blob;
  hash: Promise<string>;
  delta?: Delta;
  /** Whether the server may have part of it already. */
  isResumed: boolean;
  /** Called before each message. It throws to stop the upload. */
  checkWanted(): void;
  /** Sends the commit with the last parts. */
  commit(attachment: Attachment, last: { hash: string; parts: Part[] }): Promise<ServerResult<"store.commit">>;
}

/** The parts of one message, before their bytes are read. */
interface Batch {
  runs: (Reuse | { offset: number; length: number })[];
  /** The bytes that it will carry. */
  weight: number;
}

/** Sends files to one store, resuming after a cut. */
export class Uploader {
  #link: Link;
  /** A commit may wait out a lease, so the bytes that it carries are bounded apart from the link's window. */
  #commits = new Semaphore(() => 16 * MiB);

  constructor(link: Link) {
    this.#link = link;
  }

  /** `id` makes a repeat harmless. If the server can't assemble the file, it is sent once more, whole. */
  async send(id: string, upload: Upload): Promise<ServerResult<"store.commit">> {
    let { delta, isResumed } = upload;
    let mayStartAgain = true;
    return await this.#link.run(async (attachment, progress) => {
      attachment.demandStore(upload.store);
      for (;;) {
        const attempt = { ...upload, delta, isResumed, attachment, progress };
        isResumed = true;
        try {
          return await this.#attempt(id, attempt);
        } catch (error) {
          if (errnoOf(error) !== "EHOSTUNREACH") attachment.notify("store.abandon", { upload: id });
          if (errnoOf(error) !== "ENODATA" || !mayStartAgain) throw error;
          [delta, isResumed, mayStartAgain] = [undefined, false, false];
        }
      }
    }, "patiently");
  }

  async #attempt(
    id: string,
    upload: Upload & { attachment: Attachment; progress(): void },
  ): Promise<ServerResult<"store.commit">> {
    const { attachment, content, delta } = upload;
    const { size } = content;
    const staged = upload.isResumed ? await attachment.call("store.staged", { upload: id }) : undefined;
    const sent = new Ranges(staged?.committed ? [{ start: 0, end: size }] : staged?.ranges);
    const partsOf = ({ runs }: Batch): Part[] =>
      runs.map((run) =>
        "from" in run
          ? { ...run, basis: delta!.basis }
          : { offset: run.offset, ...pack(content.read(run.offset, run.length)) }
      );

    const staging = new Set<Promise<void>>();
    let failure: unknown;
    let last: Batch | undefined;
    for (const batch of this.#batches(size, sent, delta?.reuses ?? [])) {
      const full = last;
      last = batch;
      if (!full) continue;
      try {
        upload.checkWanted();
      } catch (error) {
        failure ??= error;
        break;
      }
      const stage = async (): Promise<void> => {
        // A piece that is skipped must fail too, or it would count as progress, and as delivered in no time.
        if (failure) throw failure;
        const parts = partsOf(full);
        await attachment.call("store.stage", { upload: id, size, parts });
        for (const part of parts) if ("data" in part) free(part.data);
      };
      const { done } = await this.#link.up.start(full.weight, stage);
      const settled: Promise<void> = done.then(upload.progress, (error) => {
        failure ??= errnoOf(error) === "ESTALE" ? new LarderError("ENODATA", "the delta's basis is gone") : error;
      }).finally(() => staging.delete(settled));
      staging.add(settled);
      if (failure) break;
    }
    try {
      const hash = await upload.hash;
      if (failure) throw failure;
      upload.checkWanted();
      // It goes out behind the stages without waiting for their answers, which saves a round trip.
      return await this.#commits.run(
        last?.weight ?? 0,
        () => upload.commit(attachment, { hash, parts: last ? partsOf(last) : [] }),
      );
    } catch (error) {
      await Promise.all(staging);
      throw failure ?? error;
    }
  }

  /** Cuts what has not been `sent` into messages, in order, so that the server can hash as it goes. */
  *#batches(size: number, sent: Ranges, reuses: Reuse[]): Generator<Batch> {
    let batch: Batch = { runs: [], weight: 0 };
    let position = 0;
    for (const reuse of [...reuses, { offset: size, from: 0, length: 0 }]) {
      for (let { start, end } of sent.gaps(position, reuse.offset)) {
        while (start < end) {
          if (batch.weight >= this.#link.up.piece || batch.runs.length >= LIMITS.pageEntries - 1) {
            yield batch;
            batch = { runs: [], weight: 0 };
          }
          const length = Math.min(end - start, Math.max(1, this.#link.up.piece - batch.weight));
          batch.runs.push({ offset: start, length });
          batch.weight += length;
          start += length;
        }
      }
      position = reuse.offset + reuse.length;
      if (sent.covers(reuse.offset, position)) continue;
      if (batch.runs.length >= LIMITS.pageEntries - 1) {
        yield batch;
        batch = { runs: [], weight: 0 };
      }
      batch.runs.push(reuse);
    }
    if (batch.runs.length > 0) yield batch;
    // The last batch goes with the commit, which waits for the hash. The server can be assembling a large file by then.
    if (reuses.length > 0 && size > OVERLAP_MIN_BYTES) yield { runs: [], weight: 0 };
  }
}
