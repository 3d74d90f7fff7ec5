import { LarderError } from "../../protocol/errors.ts";
import { free } from "../../protocol/memory.ts";
import { isPremature } from "./closes.ts";
import { FILE_TYPE_MASK, FileType, OpenFlag, OpenReply, WRITE_FROM_CACHE } from "./kernel/constants.ts";
import { openReply, writeReply } from "./kernel/replies.ts";
import type { Request } from "./kernel/request.ts";
import { isSameContent, type Node } from "./nodes.ts";
import { processOf } from "./processes.ts";
import type { Access, Sessions } from "./sessions.ts";
import type { SharedFile } from "./shared_file.ts";
import type { View } from "./view.ts";

/** One open file description, which all duplicates of a descriptor share. */
interface Handle {
  node: Node;
  file: SharedFile;
  write: boolean;
  /** The process that opened it, if for writing. */
  opener: number;
  /** The thread that wrote last, and its process. */
  writer?: { thread: number; process: number };
  /** Whether a close has been taken for its last, so that perhaps only a mapping keeps it. */
  closed?: boolean;
  /** The file changed size between the lookup and the open, so the kernel's idea of its end is not to be trusted. */
  direct: boolean;
}

/** Answers the requests that open a file or use an open one. */
export class FileRequests {
  readonly #view: View;
  readonly #sessions: Sessions;
  readonly #handles = new Map<number, Handle>();
  #nextHandle = 1;

  constructor(view: View, sessions: Sessions) {
    this.#view = view;
    this.#sessions = sessions;
  }

  async open(request: Request): Promise<void> {
    const node = this.#view.nodes.get(request.node);
    const access = accessOf(request.u32());
    const opener = access.write ? processOf(request.pid) : 0;
    const { size } = node.attributes;
    const wasOpen = node.file !== undefined;
    const file = await this.#sessions.join(node, access);
    const direct = !wasOpen && !access.truncate && node.attributes.size !== size;
    const handle = { node, file, write: access.write, opener, direct };
    await this.#handOver(handle, (opened) => request.reply(opened));
  }

  async create(request: Request): Promise<void> {
    const [flags, mode] = [request.u32(), request.u32()];
    const access = accessOf(flags);
    const opener = access.write ? processOf(request.pid) : 0;
    const node = await this.#sessions.create(this.#view.nodes.get(request.node), {
      ...access,
      name: request.skip(8).name(),
      exclusive: (flags & OpenFlag.EXCL) !== 0,
      permissions: mode & 0o777,
    });
    const handle = { node, file: node.file!, write: access.write, opener, direct: false };
    await this.#handOver(handle, (extra) => this.#view.replyWithEntry(request, node, { extra }));
  }

  async mknod(request: Request): Promise<void> {
    const mode = request.u32();
    if ((mode & FILE_TYPE_MASK) !== FileType.file) throw new LarderError("EPERM", "only regular files can be made");
    const options = { name: request.skip(12).name(), write: false, exclusive: true, permissions: mode & 0o777 };
    const node = await this.#sessions.create(this.#view.nodes.get(request.node), options);
    this.#view.replyWithEntry(request, node);
    await this.#sessions.leave(node, options);
  }

  async read(request: Request): Promise<void> {
    const { file } = this.#handle(request.i64());
    const bytes = await file.read(request.i64(), request.u32());
    request.reply(bytes);
    free(bytes);
  }

  async write(request: Request): Promise<void> {
    const handle = this.#handle(request.i64());
    const { node, file, direct } = handle;
    const asked = request.i64();
    const [kind, flags] = [request.skip(4).u32(), request.skip(8).u32()];
    const data = request.skip(4).rest();
    const isMapped = (kind & WRITE_FROM_CACHE) !== 0;
    // The kernel appends at the last size that it knew, which another client or a truncating open may have overtaken.
    const offset = flags & OpenFlag.APPEND && !isMapped ? file.appendOffset : asked;
    if (offset !== asked && !direct) file.hasStrayPages = true;
    await file.write(offset, data, { isMapped, author: isMapped ? handle.opener : authorOf(handle, request.pid) });
    // The kernel follows a synchronous write with an FSYNC only if it went through its pages. O_SYNC includes this bit.
    if (direct && flags & OpenFlag.DSYNC) await this.#sessions.publish(node);
    request.reply(writeReply(data.length));
  }

  /** Comes with every `close` of every duplicate, and is the only chance to report a failed commit. */
  async flush(request: Request): Promise<void> {
    const handle = this.#handle(request.i64());
    const { node, file, write, opener } = handle;
    const isOnlyOpen = (): boolean =>
      !this.#handles.values().some((other) => other !== handle && other.write && other.node.inode === node.inode);
    const close = { inode: node.inode, opener, thread: request.pid, isOnlyOpen };
    if (write && !(file.unpublished && await isPremature(file, close))) {
      handle.closed = true;
      await this.#sessions.publish(node);
    }
    request.reply();
  }

  async fsync(request: Request): Promise<void> {
    await this.#sessions.publish(this.#handle(request.i64()).node);
    request.reply();
  }

  async release(request: Request): Promise<void> {
    request.reply();
    await this.#release(request.i64());
  }

  /** For when the mount went away before the kernel could release them. `umount -f` leaves others half written. */
  async releaseClosed(): Promise<void> {
    const finished = [...this.#handles].filter(([, { closed, file }]) => closed && !file.awaitsClose);
    await Promise.allSettled(finished.map(([id]) => this.#release(id)));
  }

  async #handOver(handle: Handle, reply: (opened: Uint8Array) => boolean): Promise<void> {
    const { node, file, write, direct } = handle;
    const id = this.#nextHandle++;
    const pagesFit = !file.hasStrayPages && node.pagesOf !== undefined && isSameContent(node.pagesOf, node.attributes);
    const flags = (pagesFit ? OpenReply.KEEP_CACHE : 0) | (write ? 0 : OpenReply.NO_FLUSH) |
      (direct ? OpenReply.DIRECT_IO : 0);
    // The caller was killed while it waited. If nobody else has seen its truncation, that is dropped.
    if (!reply(openReply(id, flags))) return await this.#sessions.leave(node, { write: write && file.handles > 1 });
    this.#handles.set(id, handle);
    // The kernel drops the old pages when the caller wakes, but a second caller may wake first. So the pages only
    // count as this version's once a request has come on the handle.
    if (!pagesFit) node.pagesOf = undefined;
  }

  async #release(id: number): Promise<void> {
    const handle = this.#handles.get(id);
    if (!handle) return;
    this.#handles.delete(id);
    await this.#sessions.leave(handle.node, handle);
  }

  #handle(id: number): Handle {
    const handle = this.#handles.get(id);
    if (!handle) throw new LarderError("EBADF");
    handle.node.pagesOf = handle.node.attributes;
    return handle;
  }
}

function accessOf(flags: number): Access {
  const truncate = (flags & OpenFlag.TRUNC) !== 0;
  return { write: truncate || (flags & OpenFlag.ACCESS_MODE) !== 0, truncate };
}

function authorOf(handle: Handle, thread: number): number {
  if (handle.writer?.thread !== thread) handle.writer = { thread, process: processOf(thread) };
  return handle.writer.process;
}
