import { Buffer } from "node:buffer";
import { LarderError } from "../../protocol/errors.ts";
import type { Stat } from "../../protocol/schemas.ts";
import { directoryRecord, openReply } from "./kernel/replies.ts";
import type { Request } from "./kernel/request.ts";
import type { Node } from "./nodes.ts";
import type { View } from "./view.ts";

interface Name {
  name: string;
  kind: Stat["kind"];
  inode?: number;
}

/** One page of a pass through a directory. An offset counts the names since the start of the pass. */
interface Page {
  start: number;
  names: Name[];
  cursor?: string;
  /** Listed at the start, from what is open on this mount, and so left out of the server's pages. */
  unborn: Set<string>;
}

/**
 * Answers listings. Each open directory reads from pages of its own, and the kernel keeps none: its cache can hand a
 * reader from one listing to another at the same offset, which skips names while a program deletes as it reads.
 * Nor do listings carry attributes, as the kernel stamps those on arrival, when an invalidation may have passed them.
 */
export class DirectoryRequests {
  readonly #view: View;
  readonly #pages = new Map<number, Page | undefined>();
  #nextHandle = 1;

  constructor(view: View) {
    this.#view = view;
  }

  open(request: Request): void {
    const handle = this.#nextHandle++;
    if (request.reply(openReply(handle, 0))) this.#pages.set(handle, undefined);
  }

  async read(request: Request): Promise<void> {
    const node = this.#view.nodes.get(request.node);
    const [handle, offset, room] = [request.i64(), request.i64(), request.u32()];
    if (offset < 0) throw new LarderError("EINVAL");
    let page = this.#pages.get(handle);
    if (!page || offset === 0 || offset < page.start) page = await this.#firstPage(node);
    while (offset >= page.start + page.names.length && page.cursor !== undefined) page = await this.#after(node, page);
    if (this.#pages.has(handle)) this.#pages.set(handle, page);

    const records: Uint8Array[] = [];
    for (let next = offset + 1, used = 0; next <= page.start + page.names.length; next++) {
      const { name, kind, inode = this.#view.nodes.inodeAt(node, name) } = page.names[next - 1 - page.start];
      const record = directoryRecord({ name, kind, inode, next });
      used += record.length;
      if (used > room) break;
      records.push(record);
    }
    request.reply(Buffer.concat(records));
  }

  release(request: Request): void {
    this.#pages.delete(request.i64());
    request.reply();
  }

  async #firstPage(node: Node): Promise<Page> {
    const unborn = [...node.children?.values() ?? []].filter((child) => child.file?.unborn).map(({ name }) => name);
    const page = await this.#after(node, { start: 0, names: [], unborn: new Set(unborn) });
    const names: Name[] = [
      { name: ".", kind: "directory", inode: node.inode },
      { name: "..", kind: "directory", inode: (node.parent ?? node).inode },
      ...unborn.map((name): Name => ({ name, kind: "file" })),
      ...page.names,
    ];
    return { ...page, names };
  }

  async #after(node: Node, { start, names, cursor, unborn }: Page): Promise<Page> {
    const listed = await this.#view.claims.use(() => node.path, (path) => this.#view.files.list(path, cursor));
    const entries = listed.entries.filter(({ name }) => !unborn.has(name));
    return { start: start + names.length, names: entries, cursor: listed.cursor, unborn };
  }
}
