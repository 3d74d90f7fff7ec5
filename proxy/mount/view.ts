import { errnoOf, LarderError } from "../../protocol/errors.ts";
import { joinPath } from "../../protocol/paths.ts";
import type { Attributes } from "../../protocol/schemas.ts";
import type { Coherence, FileSystem } from "../file_system.ts";
import type { Device } from "./kernel/device.ts";
import { entryReply, type Validity } from "./kernel/replies.ts";
import type { Request } from "./kernel/request.ts";
import { KernelCache, UNCACHED } from "./kernel_cache.ts";
import { isSameContent, type Node, Nodes } from "./nodes.ts";
import { PathClaims } from "./path_claims.ts";

interface ViewOptions {
  mountPoint: string;
  device: Device;
  coherence: Coherence;
}

/** The tree as this mount's programs see it: the server's, with their own unpublished files laid over it. */
export class View {
  readonly nodes: Nodes;
  readonly claims = new PathClaims();
  readonly cache: KernelCache;

  constructor(readonly files: FileSystem, { mountPoint, device, coherence }: ViewOptions) {
    this.nodes = new Nodes(mountPoint);
    this.cache = new KernelCache(device, { nodes: this.nodes, coherence });
  }

  /** Finds the node that a name stands for now. Call it under a claim on the path. */
  async resolve(parent: Node, name: string): Promise<Node | undefined> {
    while (true) {
      const known = parent.children?.get(name);
      if (known?.file?.unpublished) return known;
      const before = known?.attributes;
      const found = await this.stat(joinPath(parent.path, name));
      const node = parent.children?.get(name);
      // What this mount did meanwhile may be newer than the answer.
      if (node?.file?.unpublished) return node;
      const differs = node && !(found && isSameContent(node.attributes, found));
      if (differs && node.busy) await node.inTurn(() => Promise.resolve());
      else if (differs && node.attributes !== before) continue;
      else if (found) return this.bind(parent, name, found);
      else return node && void this.lose(node);
    }
  }

  /** Records what the server has at a name, and returns the node for it. */
  bind(parent: Node, name: string, attributes: Attributes): Node {
    if (parent.state !== "named") throw new LarderError("ENOENT");
    const node = parent.children?.get(name);
    if (node && canBecome(node, attributes)) {
      node.attributes = attributes;
      return node;
    }
    if (node) this.lose(node);
    return this.nodes.add(parent, name, attributes);
  }

  /** Parts a node from its name, which another client has deleted or given to something else. */
  lose(node: Node): void {
    this.cache.expireName(node);
    this.nodes.lose(node);
  }

  async stat(path: string): Promise<Attributes | undefined> {
    try {
      return await this.files.stat(path, { follow: false });
    } catch (error) {
      if (errnoOf(error) === "ENOENT" || errnoOf(error) === "ENOTDIR") return undefined;
      throw error;
    }
  }

  /** Gives the kernel a node, followed by `extra`. Returns whether it took it. */
  replyWithEntry(request: Request, node: Node, options: { validity?: Validity; extra?: Uint8Array } = {}): boolean {
    const entry = entryReply(node.id, this.nodes.status(node), options.validity ?? UNCACHED);
    const taken = request.reply(options.extra ? Uint8Array.of(...entry, ...options.extra) : entry);
    if (taken) node.lookups++;
    else this.nodes.prune(node);
    return taken;
  }
}

/** The kernel can't change an inode's kind, keeps a link's target for good, and shares an open file's pages. */
function canBecome(node: Node, attributes: Attributes): boolean {
  if (node.attributes.kind !== attributes.kind) return false;
  return node.file || attributes.kind === "symlink" ? isSameContent(node.attributes, attributes) : true;
}
