// What POSIX and the protocol allow a change to do, decided from lookups alone, so that every store agrees.
import { LarderError } from "../../protocol/errors.ts";
import { checkPathText, isWithin, parentOf } from "../../protocol/paths.ts";
import type { Attributes } from "../../protocol/schemas.ts";
import type { Lookup } from "../../protocol/server_methods.ts";

export const FILE_PERMISSIONS = 0o644;
export const DIRECTORY_PERMISSIONS = 0o755;
/** How long `Store.committed` remembers an upload. */
export const RECEIPT_MS = 7 * 24 * 3_600_000;

/** Refuses a path whose directory is missing or is a file. */
export function requireParent({ missing }: Lookup): void {
  if (missing === "parent") throw new LarderError("ENOENT", "no such directory");
  if (missing === "not-directory") throw new LarderError("ENOTDIR");
}

export function requirePresent(lookup: Lookup): Attributes {
  requireParent(lookup);
  if (!lookup.attributes) throw new LarderError("ENOENT");
  return lookup.attributes;
}

export function requireAbsent(lookup: Lookup): void {
  requireParent(lookup);
  if (lookup.attributes) throw new LarderError("EEXIST");
}

export function checkCommit(lookup: Lookup, ifVersion: number | undefined): void {
  requireParent(lookup);
  if (lookup.attributes?.kind === "directory") throw new LarderError("EISDIR");
  const current = lookup.attributes?.version ?? 0;
  if (ifVersion !== undefined && ifVersion !== current) {
    throw new LarderError("ESTALE", current ? `the file is now at version ${current}` : "the file has been deleted");
  }
}

export function checkUnlink(lookup: Lookup): void {
  if (requirePresent(lookup).kind === "directory") throw new LarderError("EISDIR");
}

/** Whether the directory is empty is the store's to check. */
export function checkRmdir(lookup: Lookup): void {
  if (requirePresent(lookup).kind !== "directory") throw new LarderError("ENOTDIR");
  if (lookup.path === "") throw new LarderError("EBUSY", "the root can't be removed");
}

/** Whether a directory to be replaced is empty is the store's to check. A rename onto itself passes. */
export function checkRename(from: Lookup, to: Lookup, { noReplace }: { noReplace?: boolean }): void {
  const movesDirectory = requirePresent(from).kind === "directory";
  requireParent(to);
  if (from.path === "" || to.path === "") throw new LarderError("EBUSY", "the root can't be moved or replaced");
  if (noReplace && to.attributes) throw new LarderError("EEXIST");
  if (from.path === to.path) return;
  if (isWithin(to.path, from.path)) throw new LarderError("EINVAL", "a directory can't be moved into itself");
  if (isWithin(from.path, to.path)) throw new LarderError("ENOTEMPTY");
  if (to.attributes && movesDirectory !== (to.attributes.kind === "directory")) {
    throw new LarderError(movesDirectory ? "ENOTDIR" : "EISDIR");
  }
}

/** A target may lead anywhere, as it is checked when it is followed. */
export function checkTarget(target: string): void {
  checkPathText(target);
  if (target === "") throw new LarderError("ENOENT", "a symbolic link needs a target");
}

/** The paths that `Changed.facts` covers when the names `paths` have been made, replaced or removed. */
export function withParents(paths: string[]): string[] {
  return [...paths, ...new Set(paths.map(parentOf))];
}
