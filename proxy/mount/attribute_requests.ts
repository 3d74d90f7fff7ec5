import { LarderError } from "../../protocol/errors.ts";
import { time } from "../../protocol/schemas.ts";
import { SetField } from "./kernel/constants.ts";
import { attributesReply } from "./kernel/replies.ts";
import type { Request } from "./kernel/request.ts";
import type { Node } from "./nodes.ts";
import type { Sessions } from "./sessions.ts";
import type { AttributeChanges } from "./shared_file.ts";
import type { View } from "./view.ts";

/** Answers `stat`, `chmod`, `chown`, `utimes` and `truncate`. */
export class AttributeRequests {
  readonly #view: View;
  readonly #sessions: Sessions;

  constructor(view: View, sessions: Sessions) {
    this.#view = view;
    this.#sessions = sessions;
  }

  async get(request: Request): Promise<void> {
    const { nodes, cache, claims } = this.#view;
    const node = nodes.get(request.node);
    // An open file holds still, so `fstat` never waits for the server. A `stat` has refreshed it by its name just before.
    const holdsStill = node.state !== "named" || (node.file && !cache.isTrusted(node.path));
    const { mark } = cache;
    if (!holdsStill) await claims.use(() => node.claimedPath, () => this.#refresh(node));
    // The kernel may have come by a name that it had cached. This makes it look that up again.
    if (node.state === "lost" && node.attributes.kind === "directory") throw new LarderError("ESTALE");
    request.reply(attributesReply(nodes.status(node), cache.grantAttributes(node, mark)));
  }

  async set(request: Request): Promise<void> {
    const node = this.#view.nodes.get(request.node);
    const { size, uid, gid, byDescriptor, changes } = parseChanges(request);
    const shown = this.#view.nodes.status(node);
    if ((uid ?? shown.uid) !== shown.uid || (gid ?? shown.gid) !== shown.gid) {
      throw new LarderError("EPERM", "files have no owners of their own");
    }
    if (size !== undefined) await this.#truncate(node, { size, byDescriptor, changes });
    else if (Object.keys(changes).length > 0) await this.#change(node, changes);
    request.reply(attributesReply(this.#view.nodes.status(node), 0));
  }

  async #refresh(node: Node): Promise<void> {
    if (node.state !== "named") return;
    if (!node.parent) return void (node.attributes = await this.#view.files.stat(""));
    const current = await this.#view.resolve(node.parent, node.name);
    if (current && current !== node) this.#view.nodes.prune(current);
  }

  async #truncate(node: Node, to: { size: number; byDescriptor: boolean; changes: AttributeChanges }): Promise<void> {
    const access = { write: true, truncate: to.size === 0 };
    const file = await this.#sessions.join(node, access);
    try {
      if (to.size > 0) await file.truncate(to.size);
      file.setAtCommit(to.changes);
      // No close will follow a `truncate` by name.
      if (!to.byDescriptor) await this.#sessions.publish(node);
    } finally {
      await this.#sessions.leave(node, access);
    }
  }

  async #change(node: Node, changes: AttributeChanges): Promise<void> {
    if (node.file?.beingWritten) return node.file.setAtCommit(changes);
    if (node.isUnlinked) return void (node.attributes = { ...node.attributes, ...changes });
    await this.#view.claims.use(() => node.lastPath, async (path) => {
      const { mtime, permissions } = await this.#view.files.setattr(path, { ...changes, follow: false });
      node.attributes = { ...node.attributes, mtime, permissions };
    });
  }
}

function parseChanges(request: Request) {
  const fields = request.u32();
  const given = (field: number, value: number): number | undefined => fields & field ? value : undefined;
  const size = given(SetField.SIZE, request.skip(12).i64());
  const [seconds, nanoseconds] = [request.skip(16).i64(), request.skip(12).u32()];
  const mode = request.skip(4).u32();
  const [uid, gid] = [given(SetField.UID, request.skip(4).u32()), given(SetField.GID, request.u32())];
  const changes: AttributeChanges = {};
  if (fields & SetField.MODE) changes.permissions = mode & 0o777;
  if (fields & SetField.MTIME_NOW) changes.mtime = Date.now();
  else if (fields & SetField.MTIME) changes.mtime = seconds * 1000 + Math.floor(nanoseconds / 1e6);
  if (!time.safeParse(changes.mtime ?? 0).success) throw new LarderError("EINVAL", "the time is out of range");
  return { size, uid, gid, changes, byDescriptor: (fields & SetField.HANDLE) !== 0 };
}
