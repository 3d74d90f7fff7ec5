import { lutimesSync, rmdirSync, unlinkSync } from "node:fs";
import { dirname } from "node:path";
import { errnoOf, LarderError } from "../../../protocol/errors.ts";
import {
  checkRename,
  checkRmdir,
  checkTarget,
  checkUnlink,
  DIRECTORY_PERMISSIONS,
  requireAbsent,
  requirePresent,
} from "../rules.ts";
import type { Author, Changed } from "../store.ts";
import { attributesOf, type Known } from "./catalog.ts";
import type { Executor, Plan } from "./executor.ts";
import type { Flushable } from "./flusher.ts";
import { whenReady } from "./not_yet.ts";
import { describe } from "./observer.ts";
import type { Parts } from "./parts.ts";
import { collision } from "./publisher.ts";
import type { Located, Reader } from "./reader.ts";
import { lstatIfPresent } from "./root_directory.ts";
import { isFresh, TICK_MS, withOwnCtime } from "./stamp.ts";

type NewAttributes = { permissions?: number; mtime?: number };

/** The changes that make no version. */
export class NameChanges {
  #parts: Parts;
  #reader: Reader;
  #executor: Executor;

  constructor(parts: Parts, { reader, executor }: { reader: Reader; executor: Executor }) {
    this.#parts = parts;
    this.#reader = reader;
    this.#executor = executor;
  }

  unlink(path: string, author: Author): Promise<Changed> {
    return this.#run(() => {
      const { lookup, known, hostPath } = this.#locate(path, author);
      checkUnlink(lookup);
      return {
        paths: [lookup.path],
        intent: { op: "unlink", path: lookup.path, ino: known!.ino },
        victim: known,
        apply: () => unlinkSync(hostPath),
      };
    });
  }

  mkdir(path: string, options: Author & { permissions?: number }): Promise<Changed> {
    const { permissions = DIRECTORY_PERMISSIONS } = options;
    return this.#make(path, options, (hostPath) => {
      Deno.mkdirSync(hostPath, { mode: permissions });
      setPermissions(hostPath, permissions);
    });
  }

  symlink(path: string, options: Author & { target: string }): Promise<Changed> {
    checkTarget(options.target);
    return this.#make(path, options, (hostPath) => Deno.symlinkSync(options.target, hostPath));
  }

  rmdir(path: string, author: Author): Promise<Changed> {
    return this.#run(() => {
      const { lookup, hostPath } = this.#locate(path, author);
      checkRmdir(lookup);
      return { paths: [lookup.path], apply: () => rmdirSync(hostPath) };
    });
  }

  rename(from: string, to: string, options: Author & { noReplace?: boolean }): Promise<Changed> {
    return this.#run(() => {
      const source = this.#locate(from, options);
      const target = this.#locate(to, options);
      checkRename(source.lookup, target.lookup, options);
      const paths = [source.lookup.path, target.lookup.path];
      const { ino } = source.known!;
      const occupant = lstatIfPresent(target.hostPath);
      const sameFile = occupant?.ino === ino && occupant.dev === Deno.lstatSync(source.hostPath).dev;
      // A name may collide with itself, when only its spelling changes.
      if (target.collides && !sameFile) throw collision();
      // As in POSIX, a rename between two names of one file does nothing.
      if (target.known && sameFile) return { paths };
      return {
        paths,
        intent: { op: "rename", from: paths[0], path: paths[1], ino },
        victim: target.known,
        apply: () => renameExactly(source.hostPath, target.hostPath),
      };
    });
  }

  /** It needs no lock and no intent: it is one turn's work, and a crash in it leaves what an outside `touch` does. */
  async setattr(path: string, options: Author & NewAttributes & { follow: boolean }): Promise<Changed> {
    const { state, catalog, observer, openVersions } = this.#parts;
    using opened = new DisposableStack();
    const { now, toFlush } = await whenReady(() => {
      const { lookup, known, hostPath } = this.#locate(path, options);
      requirePresent(lookup);
      checkAttributes(known!, options);
      // Either the old permissions or the new ones may forbid the server to open it. A link can never be opened.
      const open = (): Flushable | undefined =>
        this.#openIfAllowed(known!.kind === "symlink" ? dirname(hostPath) : hostPath, opened);
      const before = open();
      // An mtime of just now looks like a write that may still be going on, which would cost the file its version.
      const now = setAttributes(options.mtime === undefined ? known! : observer.withHash(known!), {
        ...options,
        hostPath,
      });
      openVersions.update(now);
      state.mustWrite(() => catalog.put(now));
      return { now, toFlush: before ?? open() };
    });
    await this.#executor.flush(toFlush ? [toFlush] : []);
    return { facts: [{ path: now.path, attributes: attributesOf(now) }] };
  }

  #make(path: string, author: Author, make: (hostPath: string) => void): Promise<Changed> {
    return this.#run(() => {
      const { lookup, collides, hostPath } = this.#locate(path, author);
      requireAbsent(lookup);
      if (collides) throw collision();
      return { paths: [lookup.path], apply: () => make(hostPath) };
    });
  }

  async #run(plan: () => Plan): Promise<Changed> {
    return { facts: await this.#executor.run(plan) };
  }

  #locate(path: string, { guard, follow = false }: Author & { follow?: boolean }): Located & { hostPath: string } {
    const located = this.#reader.locate(path, { follow });
    guard(located.lookup.path);
    return { ...located, hostPath: this.#parts.root.hostPathOf(located.lookup.path) };
  }

  #openIfAllowed(hostPath: string, opened: DisposableStack): Flushable | undefined {
    try {
      return opened.use(this.#executor.open(hostPath));
    } catch (error) {
      if (errnoOf(error) !== "EACCES") throw error;
    }
  }
}

function checkAttributes({ path, kind }: Known, { permissions }: NewAttributes): void {
  if (permissions === undefined) return;
  if (kind === "symlink") throw new LarderError("ENOTSUP", "a symbolic link has no permissions of its own");
  if (path === "" && (permissions & 0o700) !== 0o700) {
    throw new LarderError("EACCES", "the root must stay readable, writable and searchable by its owner");
  }
}

function setAttributes(known: Known, { hostPath, permissions, mtime }: NewAttributes & { hostPath: string }): Known {
  if (mtime !== undefined) {
    const time = new Date(Math.floor(mtime));
    if (known.kind === "symlink") lutimesSync(hostPath, time, time);
    else Deno.utimeSync(hostPath, time, time);
  }
  if (permissions !== undefined) setPermissions(hostPath, permissions);
  const now = describe(known.path, { info: Deno.lstatSync(hostPath) });
  const changed = { mtime: mtime === undefined ? known.mtime : now.mtime, permissions: now.permissions };
  const next = withOwnCtime({ ...known, ...changed }, now.ctime);
  // A large file may have no hash to clear it of the doubt that a fresh mtime raises, and this mtime is no write's.
  const isDoubted = mtime !== undefined && next.hash === null && isFresh(next);
  return isDoubted ? { ...next, checked: next.mtime + TICK_MS } : next;
}

/** Sets them whatever the umask. A directory keeps its set-group and sticky bits, which clients can't see. */
function setPermissions(hostPath: string, permissions: number): void {
  const { isDirectory, mode } = Deno.lstatSync(hostPath);
  Deno.chmodSync(hostPath, permissions | (isDirectory ? (mode ?? 0) & 0o7000 : 0));
}

function renameExactly(from: string, to: string): void {
  try {
    Deno.renameSync(from, to);
  } catch (error) {
    // POSIX allows either for a directory with entries.
    throw errnoOf(error) === "EEXIST" ? new LarderError("ENOTEMPTY") : error;
  }
}
