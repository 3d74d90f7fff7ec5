import { Buffer } from "node:buffer";
import { errnoOf, LarderError } from "../../protocol/errors.ts";
import { joinPath } from "../../protocol/paths.ts";
import type { Attributes } from "../../protocol/schemas.ts";
import { KernelErrno, RENAME_NOREPLACE } from "./kernel/constants.ts";
import type { Request } from "./kernel/request.ts";
import type { Node } from "./nodes.ts";
import type { Sessions } from "./sessions.ts";
import type { View } from "./view.ts";

/** A name in a directory. */
class Slot {
  constructor(readonly parent: Node, readonly name: string) {}

  get path(): string {
    return joinPath(this.parent.path, this.name);
  }

  get node(): Node | undefined {
    return this.parent.children?.get(this.name);
  }
}

/** Answers the requests that find, make, move and remove names. */
export class NameRequests {
  readonly #view: View;
  readonly #sessions: Sessions;

  constructor(view: View, sessions: Sessions) {
    this.#view = view;
    this.#sessions = sessions;
  }

  async lookup(request: Request): Promise<void> {
    const slot = this.#slot(request.node, request.name());
    await this.#view.claims.use(() => slot.path, async () => {
      const { mark } = this.#view.cache;
      const node = await this.#view.resolve(slot.parent, slot.name);
      if (!node) return request.fail(KernelErrno.ENOENT);
      this.#view.replyWithEntry(request, node, { validity: this.#view.cache.grantEntry(node, mark) });
    });
  }

  async readlink(request: Request): Promise<void> {
    const node = this.#view.nodes.get(request.node);
    const { files, claims } = this.#view;
    const target = node.attributes.target ?? await claims.use(() => node.path, (path) => files.readlink(path));
    request.reply(Buffer.from(target));
  }

  mkdir(request: Request): Promise<void> {
    const permissions = request.u32() & 0o777;
    const slot = this.#slot(request.node, request.skip(4).name());
    return this.#make(request, slot, (path) => this.#view.files.mkdir(path, { permissions }));
  }

  symlink(request: Request): Promise<void> {
    const slot = this.#slot(request.node, request.name());
    const target = request.name();
    return this.#make(request, slot, (path) => this.#view.files.symlink(path, target));
  }

  unlink(request: Request): Promise<void> {
    const slot = this.#slot(request.node, request.name());
    return this.#remove(request, slot, async (path) => {
      const isOnlyHere = slot.node?.file?.unpublished;
      await this.#view.files.unlink(path).catch((error) => {
        if (!isOnlyHere || errnoOf(error) !== "ENOENT") throw error;
      });
    });
  }

  rmdir(request: Request): Promise<void> {
    const slot = this.#slot(request.node, request.name());
    return this.#remove(request, slot, async (path) => {
      refuseIfHoldingUnborn(slot);
      await this.#view.files.rmdir(path);
    });
  }

  async rename(request: Request, { hasFlags }: { hasFlags: boolean }): Promise<void> {
    const destination = request.i64();
    const flags = hasFlags ? request.u32() : 0;
    if (flags & ~RENAME_NOREPLACE) throw new LarderError("EINVAL", "names can't be exchanged or whited out");
    const from = this.#slot(request.node, request.skip(hasFlags ? 4 : 0).name());
    const to = this.#slot(destination, request.name());
    await this.#view.claims.move(() => [from.path, to.path], async ([source, target]) => {
      refuseIfHoldingUnborn(to);
      // Renaming before the close must not put an empty or older file in the target's place.
      if (from.node?.file?.unpublished) await this.#sessions.publishClaimed(from.node);
      await this.#view.files.rename(source, target, { noReplace: flags !== 0 });
      this.#view.nodes.move(from, to);
      if (to.node) this.#view.cache.moved(to.node);
      request.reply();
    });
  }

  #make(request: Request, slot: Slot, make: (path: string) => Promise<Attributes>): Promise<void> {
    return this.#view.claims.use(() => slot.path, async (path) => {
      const attributes = await make(path);
      this.#view.replyWithEntry(request, this.#view.bind(slot.parent, slot.name, attributes));
    });
  }

  #remove(request: Request, slot: Slot, remove: (path: string) => Promise<void>): Promise<void> {
    return this.#view.claims.move(() => [slot.path], async ([path]) => {
      await remove(path);
      this.#view.nodes.remove(slot.parent, slot.name);
      request.reply();
    });
  }

  #slot(parent: number, name: string): Slot {
    return new Slot(this.#view.nodes.get(parent), name);
  }
}

/** The server would take the directory for empty. */
function refuseIfHoldingUnborn({ node }: Slot): void {
  if (node?.children?.values().some((child) => child.file?.unborn)) throw new LarderError("ENOTEMPTY");
}
