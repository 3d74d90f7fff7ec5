import { Buffer } from "node:buffer";
import { LarderError } from "./errors.ts";
import { LIMITS } from "./limits.ts";

/**
 * Gives a path its one spelling: names joined by `/`, with no `.`, `..` or empty name. The root is `""`.
 * Case and Unicode form are kept. `..` is applied to the text, before any symbolic link is followed.
 */
export function normalisePath(path: string): string {
  checkPathText(path);
  const names: string[] = [];
  for (const name of path.split("/")) {
    if (name === "" || name === ".") continue;
    if (name === "..") {
      if (names.pop() === undefined) throw new LarderError("EPERM", "the path leaves the root");
    } else if (Buffer.byteLength(name) > LIMITS.nameBytes) {
      throw new LarderError("ENAMETOOLONG", `a name is longer than ${LIMITS.nameBytes} bytes`);
    } else names.push(name);
  }
  return names.join("/");
}

/** Refuses text that can be neither a path nor a symbolic link's target. */
export function checkPathText(path: string): void {
  if (Buffer.byteLength(path) > LIMITS.pathBytes) {
    throw new LarderError("ENAMETOOLONG", `the path is longer than ${LIMITS.pathBytes} bytes`);
  }
  if (path.includes("\0")) throw new LarderError("EINVAL", "the path holds a NUL character");
  if (!path.isWellFormed()) throw new LarderError("EINVAL", "the path is not valid Unicode");
}

// The functions below take and return normalised paths.

export function namesOf(path: string): string[] {
  return path === "" ? [] : path.split("/");
}

/** The directory that holds `path`. The root is its own parent. */
export function parentOf(path: string): string {
  return path.slice(0, Math.max(0, path.lastIndexOf("/")));
}

export function nameOf(path: string): string {
  return path.slice(path.lastIndexOf("/") + 1);
}

export function joinPath(directory: string, name: string): string {
  return directory === "" ? name : `${directory}/${name}`;
}

/** Whether `path` is `tree` or lies below it. */
export function isWithin(path: string, tree: string): boolean {
  return tree === "" || path === tree || (path.startsWith(tree) && path[tree.length] === "/");
}

/** Where `path`, which is within `from`, lies once `from` is renamed to `to`. */
export function movedPath(path: string, from: string, to: string): string {
  return to + path.slice(from.length);
}
