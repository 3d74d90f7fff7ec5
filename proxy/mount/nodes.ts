import { LarderError } from "../../protocol/errors.ts";
import { joinPath, namesOf } from "../../protocol/paths.ts";
import type { Attributes } from "../../protocol/schemas.ts";
import { InodeNumbers, type Place } from "./inode_numbers.ts";
import { ROOT_NODE } from "./kernel/constants.ts";
import type { Status } from "./kernel/replies.ts";
import type { SharedFile } from "./shared_file.ts";

/** What the root is taken to be until the server has been asked. */
const UNSEEN_ROOT: Attributes = { kind: "directory", size: 0, version: 0, mtime: 0, permissions: 0o755 };

export function isSameContent(a: Attributes, b: Attributes): boolean {
  return a.kind === b.kind && a.version === b.version && a.target === b.target &&
    (a.hash === undefined || b.hash === undefined || a.hash === b.hash);
}

/**
 * One inode in the kernel. The kernel keeps one set of pages for it, so a node that is open stays with its version,
 * and another client's newer one gets another node. A node that nobody has open simply follows its name.
 */
export class Node {
  /** As last published. */
  attributes: Attributes;
  /** `lost` says that the name has gone to something else behind the kernel's back; `removed`, through this mount. */
  state: "named" | "lost" | "removed" = "named";
  parent?: Node;
  name = "";
  /** Where it was when it was parted from its name. */
  formerPath?: string;
  children?: Map<string, Node>;
  /** How many times the kernel has been given this node and has not forgotten it. */
  lookups = 0;
  /** Present while it is open. */
  file?: SharedFile;
  /** The version that the kernel's pages belong to. */
  pagesOf?: Attributes;
  /** Keeps its inode number from other files, if it was removed while open. */
  reservation?: Disposable;
  #turn: Promise<unknown> = Promise.resolve();
  #turns = 0;

  constructor(readonly id: number, readonly inode: number, attributes: Attributes) {
    this.attributes = attributes;
  }

  get path(): string {
    if (this.state !== "named") throw new LarderError(this.attributes.kind === "directory" ? "ENOENT" : "ESTALE");
    return this.parent ? joinPath(this.parent.path, this.name) : "";
  }

  /**
   * For a call that looked the name up just before the node was parted from it. ESTALE would make the kernel look
   * again, but only once, which is not enough for a file that is often replaced. While it is open, its session knows
   * where this mount has moved it since.
   */
  get lastPath(): string {
    if (this.state === "named" || (this.file && this.isUnlinked)) return this.path;
    return this.file?.path ?? this.formerPath ?? this.path;
  }

  /** Whether this mount has removed or replaced the file, perhaps through the node of a later version. */
  get isUnlinked(): boolean {
    return this.state === "removed" || (this.file !== undefined && this.file.path === undefined);
  }

  /** For work that goes on even if the node loses its name. It then claims the root, which never moves. */
  get claimedPath(): string {
    return this.state === "named" ? this.path : "";
  }

  /** Whether a session is being opened or closed, so that its version is about to be settled. */
  get busy(): boolean {
    return this.#turns > 0;
  }

  /** Runs `work` after all that was passed in before it. */
  inTurn<T>(work: () => Promise<T>): Promise<T> {
    this.#turns++;
    const done = this.#turn.then(work).finally(() => this.#turns--);
    this.#turn = done.catch(() => {});
    return done;
  }

  /** This node and all below it. */
  tree(): Node[] {
    const found: Node[] = [this];
    for (const node of found) for (const child of node.children?.values() ?? []) found.push(child);
    return found;
  }
}

/** The nodes that the kernel knows, by id and by name. The kernel's own cache bounds their number. */
export class Nodes {
  readonly root = new Node(ROOT_NODE, ROOT_NODE, UNSEEN_ROOT);
  readonly #byId = new Map([[ROOT_NODE, this.root]]);
  readonly #numbers: InodeNumbers;
  readonly #owner = { uid: Deno.uid()!, gid: Deno.gid()! };
  #nextId = ROOT_NODE + 1;

  constructor(mountPoint: string) {
    this.#numbers = new InodeNumbers(mountPoint);
  }

  get(id: number): Node {
    const node = this.#byId.get(id);
    if (!node) throw new LarderError("ESTALE", "the kernel named a node that it had forgotten");
    return node;
  }

  find(path: string): Node | undefined {
    return namesOf(path).reduce((node: Node | undefined, name) => node?.children?.get(name), this.root);
  }

  /** The name must be free. */
  add(parent: Node, name: string, attributes: Attributes): Node {
    const node = new Node(this.#nextId++, this.inodeAt(parent, name), attributes);
    this.#byId.set(node.id, node);
    link(node, parent, name);
    return node;
  }

  inodeAt(parent: Node, name: string): number {
    return parent.children?.get(name)?.inode ?? this.#numbers.at(placeOf(parent, name));
  }

  status(node: Node): Status {
    const { kind, size, mtime, permissions } = node.file?.over(node.attributes) ?? node.attributes;
    const { uid, gid } = this.#owner;
    return { kind, size, mtime, permissions, uid, gid, inode: node.inode, links: node.isUnlinked ? 0 : 1 };
  }

  /** Takes a node, and all below it, out of the tree, since its name leads elsewhere now. */
  lose(node: Node): void {
    if (node.state === "named") node.formerPath = node.path;
    for (const lost of node.tree()) {
      unlink(lost);
      lost.state = "lost";
    }
  }

  /** Records an unlink or rmdir through this mount. */
  remove(parent: Node, name: string): void {
    const node = parent.children?.get(name);
    this.#numbers.release(placeOf(parent, name));
    if (!node) return;
    // While the old file is open, a program may compare it with a new one of any name that it has had.
    if (node.file) node.reservation = this.#numbers.reserve(node.inode);
    this.lose(node);
    node.state = "removed";
  }

  /** Records a rename through this mount. */
  move(from: { parent: Node; name: string }, to: { parent: Node; name: string }): void {
    const node = from.parent.children?.get(from.name);
    const inode = this.inodeAt(from.parent, from.name);
    this.remove(to.parent, to.name);
    this.#numbers.move(inode, { from: placeOf(from.parent, from.name), to: placeOf(to.parent, to.name) });
    if (!node) return;
    unlink(node);
    link(node, to.parent, to.name);
  }

  forget(id: number, lookups: number): void {
    const node = this.#byId.get(id);
    if (!node) return;
    node.lookups -= lookups;
    this.prune(node);
  }

  /** Drops a node that nothing needs any more, and the directories that only it kept. */
  prune(node: Node): void {
    if (node === this.root || node.lookups > 0 || node.file || node.busy || node.children?.size) return;
    const { parent } = node;
    this.#byId.delete(node.id);
    node.reservation?.[Symbol.dispose]();
    this.lose(node);
    if (parent) this.prune(parent);
  }

  all(): Node[] {
    return [...this.#byId.values()];
  }
}

function placeOf(parent: Node, name: string): Place {
  return { directory: parent.inode, name };
}

function link(node: Node, parent: Node, name: string): void {
  node.parent = parent;
  node.name = name;
  (parent.children ??= new Map()).set(name, node);
}

function unlink(node: Node): void {
  node.parent?.children?.delete(node.name);
  node.parent = undefined;
}
