import { LRUCache } from "lru-cache";
import { pause } from "../../../protocol/clock.ts";
import { hashBytes, hashSource } from "../../../protocol/content.ts";
import { errnoOf, LarderError } from "../../../protocol/errors.ts";
import { LIMITS } from "../../../protocol/limits.ts";
import { parentOf } from "../../../protocol/paths.ts";
import type { Change } from "../../../protocol/schemas.ts";
import type { Known } from "./catalog.ts";
import { HostFile } from "./host_file.ts";
import { NotYet } from "./not_yet.ts";
import type { Parts } from "./parts.ts";
import type { Found, Unserved } from "./root_directory.ts";
import { isFresh, isRacy, sameStamp, SMALL_BYTES, stampOf, TICK_MS } from "./stamp.ts";

export const OUTSIDE_WRITER = "outside Larder";

/** A name as the host shows it, with nothing known of its content. */
export function describe(path: string, { info, target }: Found): Known {
  const kind = info.isFile ? "file" : info.isDirectory ? "directory" : "symlink";
  const { ino, size, mtime, ctime } = stampOf(info);
  return {
    path,
    kind,
    version: 0,
    ino,
    size: kind === "directory" ? 0 : size,
    mtime,
    ctime,
    checked: Date.now(),
    permissions: kind === "symlink" ? 0o777 : (info.mode ?? 0) & 0o777,
    hash: null,
    target: target ?? null,
    writer: OUTSIDE_WRITER,
  };
}

export interface LookOptions {
  /** The watcher saw an event for it, so it is news even if nobody was told that it is missing. */
  signalled?: boolean;
  /** There is reason to think that it was written, whatever its stamp says. */
  doubted?: (known: Known) => boolean;
}

type Dependencies = Pick<Parts, "root" | "state" | "catalog" | "versions" | "openVersions" | "answers" | "coordinator">;

/**
 * Compares names on the disk with the catalog, brings the catalog up to date and reports what differed. Larder's own
 * changes enter the catalog in the turn that makes them, so every difference is an outside edit.
 */
export class Observer {
  #parts: Dependencies;
  #rehashing = new Map<string, Promise<void>>();
  /** Large files that were being written a moment ago. Nobody waits for such a file twice. */
  #waitedFor = new LRUCache<string, number>({ max: LIMITS.pageEntries });
  #closed = false;

  constructor(parts: Dependencies) {
    this.#parts = parts;
  }

  /** What is at a resolved path. It may throw `NotYet`. */
  look(path: string, { signalled = false, doubted }: LookOptions = {}): Known | Unserved | undefined {
    const { root, state, catalog, answers } = this.#parts;
    if (this.#closed) throw new LarderError("EHOSTUNREACH", "the server is stopping");
    state.catchUp();
    let known = catalog.get(path);
    const found = root.find(path, known);
    const now = typeof found === "object" ? describe(path, found) : undefined;
    if (known && known.kind !== now?.kind) {
      catalog.remove(known);
      answers.missing(path);
      this.#reportName(path);
      known = undefined;
    }
    if (!now) return found as Unserved | undefined;
    if (known) return now.kind === "file" ? this.#compareFile(known, now, doubted?.(known)) : this.#compare(known, now);

    const first = now.kind === "file" ? this.#newVersion(now) : this.#put(now);
    if (signalled || answers.saidMissing(path)) this.#reportName(path);
    state.afterWrite(() => answers.present(path));
    return first;
  }

  /** Gives a small file that was just looked at its hash, which alone can settle a later doubt about its stamp. */
  withHash(known: Known): Known {
    const lacksOne = known.kind === "file" && known.hash === null && known.size <= SMALL_BYTES;
    return lacksOne ? { ...known, hash: this.#hashSmall(known) } : known;
  }

  async close(): Promise<void> {
    this.#closed = true;
    await Promise.allSettled(this.#rehashing.values());
  }

  #compare(known: Known, now: Known): Known {
    const replaced = known.ino !== now.ino || known.target !== now.target;
    if (!replaced && known.mtime === now.mtime && known.permissions === now.permissions) return known;
    this.#report({ path: now.path, tree: replaced || known.permissions !== now.permissions });
    return this.#put(now);
  }

  #compareFile(known: Known, now: Known, doubted = false): Known {
    const small = now.size <= SMALL_BYTES;
    const stampHolds = sameStamp(known, now);
    if (stampHolds && !doubted && !(small && known.hash !== null && isRacy(known))) return this.#keep(known, now);
    if (known.hash === null || known.size !== now.size) return this.#supersede(known, now);
    if (!small) throw new NotYet(this.#rehash(known, now));
    const hash = this.#hashSmall(now);
    if (hash === known.hash || (hash === null && stampHolds)) return this.#keep(known, now, { verified: true });
    return this.#supersede(known, { ...now, hash });
  }

  /** The content is the same, so only the attributes may have changed. */
  #keep(known: Known, now: Known, { verified = false } = {}): Known {
    const touched = known.mtime !== now.mtime || known.permissions !== now.permissions;
    if (touched) this.#report({ path: now.path, tree: false });
    else if (sameStamp(known, now) && (!verified || isRacy(now))) return known;
    const { version, hash, writer } = known;
    const kept = this.#put({ ...now, version, hash, writer, checked: verified ? now.checked : known.checked });
    this.#parts.openVersions.update(kept);
    return kept;
  }

  /** Makes a file's present bytes a new version, as they are not those of the version that the catalog has. */
  #supersede(known: Known, now: Known): Known {
    const next = this.#newVersion(now);
    if (known.ino === now.ino) this.#parts.openVersions.spoil(known.version);
    this.#report({ path: now.path, tree: false });
    return next;
  }

  /** A small racy file is hashed now, since only its hash could later show that it was rewritten. */
  #newVersion(now: Known): Known {
    let { hash } = now;
    if (hash === null && now.size <= SMALL_BYTES && isRacy(now)) hash = this.#hashSmall(now);
    else if (hash === null && isFresh(now) && !(performance.now() < (this.#waitedFor.get(now.path) ?? 0))) {
      throw new NotYet(pause(TICK_MS + 1).then(() => void this.#waitedFor.set(now.path, performance.now() + 1_000)));
    }
    return this.#put({ ...now, hash, version: this.#parts.versions.take() });
  }

  /** Null if it can't be read, or is changing. */
  #hashSmall(now: Known): string | null {
    try {
      using file = new HostFile(this.#parts.root.hostPathOf(now.path));
      const hash = hashBytes(file.read(0, now.size));
      return sameStamp(file.stamp(), now) ? hash : null;
    } catch (error) {
      if (isOutOfReach(error)) return null;
      throw error;
    }
  }

  #rehash(known: Known, now: Known): Promise<void> {
    let rehashing = this.#rehashing.get(now.path);
    if (!rehashing) {
      // Holders need not wait for the verdict to stop trusting what they have.
      if (known.mtime !== now.mtime) this.#report({ path: now.path, tree: false });
      rehashing = this.#hashLarge(now)
        .then((hash) => this.#conclude(known, { ...now, hash }))
        .finally(() => this.#rehashing.delete(now.path));
      this.#rehashing.set(now.path, rehashing);
    }
    return rehashing;
  }

  /** As `#hashSmall`. */
  async #hashLarge(now: Known): Promise<string | null> {
    try {
      using file = new HostFile(this.#parts.root.hostPathOf(now.path));
      const read = (offset: number, length: number): Uint8Array => {
        const bytes = file.read(offset, length);
        if (this.#closed || !sameStamp(file.stamp(), now)) throw new LarderError("ESTALE");
        return bytes;
      };
      return await hashSource({ size: now.size, read });
    } catch (error) {
      if (isOutOfReach(error)) return null;
      throw error;
    }
  }

  #conclude(before: Known, now: Known): void {
    if (this.#closed) return;
    const known = this.#parts.catalog.get(now.path);
    // If Larder has changed the file meanwhile, the verdict is about a state that has passed.
    if (known?.version !== before.version || !sameStamp(known, before)) return;
    if (now.hash === known.hash || (now.hash === null && sameStamp(known, now))) {
      this.#keep(known, { ...now, permissions: known.permissions }, { verified: true });
    } else if (now.hash !== null) this.#supersede(known, now);
    // Without a hash, the next look takes the changed stamp for a new version.
    else this.#put({ ...known, hash: null });
  }

  #put(known: Known): Known {
    this.#parts.catalog.put(known);
    return known;
  }

  #reportName(path: string): void {
    this.#report({ path, tree: true });
    this.#report({ path: parentOf(path), tree: false });
  }

  #report(change: Change): void {
    this.#parts.coordinator.report(change);
  }
}

function isOutOfReach(error: unknown): boolean {
  return ["EACCES", "EPERM", "ENOENT", "ENOTDIR", "ELOOP", "ESTALE"].includes(errnoOf(error) ?? "");
}
