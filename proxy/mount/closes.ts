import { childrenOf, holdsForWriting, processOf } from "./processes.ts";
import type { SharedFile } from "./shared_file.ts";

/** One `close` of a descriptor that may write. */
interface Close {
  inode: number;
  /** The process that opened it, and the thread that is closing it. */
  opener: number;
  thread: number;
  /** Whether no other open for writing has this inode number, which all versions of a file share. */
  isOnlyOpen(): boolean;
}

/**
 * Whether a close comes in the middle of the writing, so that a later one should publish. The kernel reports the close
 * of every duplicate: a shell makes one before the first write, some runtimes around each write, and `exec` closes
 * those that a child inherited. Only /proc can say whether another remains. If there's no telling, it publishes,
 * unless that would empty a file.
 */
export async function isPremature(file: SharedFile, { inode, opener, thread, isOnlyOpen }: Close): Promise<boolean> {
  const closer = processOf(thread);
  const { authors, awaitsContent } = file;
  // An author's last close publishes whoever else holds the file, since only that close can tell it of a failure.
  const isAuthor = authors.has(closer);
  // What it still holds may then be another open of the file, and no duplicate.
  if (isAuthor && !isOnlyOpen()) return false;
  async function* suspects(): AsyncGenerator<number> {
    yield* isAuthor ? [closer] : new Set([opener, ...authors, closer]);
    if (awaitsContent) yield* childrenOf(closer);
  }
  return await holdsForWriting(suspects(), inode) ?? (awaitsContent && !file.unborn);
}
