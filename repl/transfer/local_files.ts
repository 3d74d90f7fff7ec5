import { homedir } from "node:os";
import { dirname, join, sep } from "node:path";
import { errnoOf, LarderError, messageOf } from "../../protocol/errors.ts";
import { cancellable } from "../cancelling.ts";
import type { Progress } from "./progress.ts";

export const LOCAL_SEPARATOR = sep === "/" ? /\// : /[\\/]/;

export function expandHome(path: string): string {
  return path === "~" || path.startsWith("~/") ? homedir() + path.slice(1) : path;
}

/** Runs `work` on a local path, and names that path in the system's errors. The proxy's errors pass through. */
export async function locally<T>(path: string, work: () => T | Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    if (error instanceof LarderError) throw error;
    const errno = errnoOf(error);
    throw new LarderError(errno ?? "EIO", errno ? undefined : messageOf(error)).during(`local path ${path}`);
  }
}

/** Undefined if nothing is there. */
export function inspect(path: string, { follow }: { follow: boolean }): Deno.FileInfo | undefined {
  try {
    return follow ? Deno.statSync(path) : Deno.lstatSync(path);
  } catch (error) {
    if (error instanceof Deno.errors.NotFound) return undefined;
    throw error;
  }
}

/**
 * Has `make` build something under a temporary name, and renames that to `path`. So `path` is never half made, and a
 * symbolic link there is replaced and not followed.
 */
export async function replace(path: string, make: (temporary: string) => void | Promise<void>): Promise<void> {
  const temporary = join(dirname(path), `.larder-${crypto.randomUUID()}.part`);
  try {
    await make(temporary);
    Deno.renameSync(temporary, path);
  } catch (error) {
    await Deno.remove(temporary).catch(() => {});
    throw error;
  }
}

export interface SaveOptions {
  path: string;
  /** Whether the user typed `path` itself. Only then may it lead through a link, or be a device such as /dev/null. */
  isNamed: boolean;
  permissions?: number;
  mtime?: number;
  progress: Progress;
  signal: AbortSignal;
}

/** Saves `content` as a local file, whole or not at all. */
export async function saveFile(content: ReadableStream<Uint8Array>, options: SaveOptions): Promise<void> {
  const { path, isNamed, permissions, mtime, progress, signal } = options;
  const fill = async (file: Deno.FsFile): Promise<void> => {
    for await (const piece of cancellable(content, signal)) {
      for (let at = 0; at < piece.length;) at += await file.write(piece.subarray(at));
      progress.advance(piece.length);
    }
  };
  const existing = isNamed ? inspect(path, { follow: true }) : undefined;
  if (existing && !existing.isFile) {
    using device = await Deno.open(path, { write: true });
    return await fill(device);
  }
  await replace(existing ? Deno.realPathSync(path) : path, async (temporary) => {
    {
      using file = Deno.openSync(temporary, { write: true, createNew: true, mode: permissions });
      await fill(file);
    }
    setAttributes(temporary, { permissions, mtime });
  });
}

export function setAttributes(path: string, { permissions, mtime }: { permissions?: number; mtime?: number }): void {
  if (mtime !== undefined) Deno.utimeSync(path, new Date(), new Date(mtime));
  if (permissions !== undefined) Deno.chmodSync(path, permissions & 0o777);
}
