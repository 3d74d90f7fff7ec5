import type { Errno } from "../../protocol/errors.ts";

/** The model's answer when an operation must fail. */
export class Refusal extends Error {
  constructor(readonly errno: Errno) {
    super(errno);
  }
}

export interface FileNode {
  kind: "file";
  bytes: Uint8Array;
  version: number;
  permissions: number;
  /** Unknown until a stat has shown it. It may not move after that. */
  mtime?: number;
}

export type Node = FileNode | { kind: "directory" } | { kind: "symlink"; target: string };

export const isAtOrBelow = (path: string, tree: string) => path === tree || path.startsWith(`${tree}/`);

/** What the store should hold. It shares no code with the stores, so that it can disagree with them. */
export class Tree {
  readonly nodes = new Map<string, Node>([["", { kind: "directory" }]]);

  /** Where a path leads. Only its last name may be missing. */
  resolve(path: string, { follow }: { follow: boolean }): { path: string; node?: Node } {
    const behind: string[] = [];
    const ahead = path.split("/").filter(Boolean);
    for (let hops = 0; ahead.length > 0;) {
      const name = ahead.shift()!;
      if (name === "..") {
        if (behind.pop() === undefined) throw new Refusal("EPERM");
        continue;
      }
      const node = this.nodes.get([...behind, name].join("/"));
      if (node?.kind === "symlink" && (follow || ahead.length > 0)) {
        if (++hops > 40) throw new Refusal("ELOOP");
        ahead.unshift(...node.target.split("/"));
      } else if (ahead.length > 0 && node?.kind !== "directory") throw new Refusal(node ? "ENOTDIR" : "ENOENT");
      else behind.push(name);
    }
    return { path: behind.join("/"), node: this.nodes.get(behind.join("/")) };
  }

  find(path: string, options: { follow: boolean }): { path: string; node: Node } {
    const { path: resolved, node } = this.resolve(path, options);
    if (!node) throw new Refusal("ENOENT");
    return { path: resolved, node };
  }

  /** The entries of a resolved directory, in order of name. */
  entries(directory: string): [string, Node][] {
    const prefix = directory && `${directory}/`;
    return [...this.nodes]
      .filter(([path]) => path !== directory && path.startsWith(prefix) && !path.includes("/", prefix.length))
      .map(([path, node]): [string, Node] => [path.slice(prefix.length), node])
      .sort(([a], [b]) => a < b ? -1 : 1);
  }

  add(path: string, node: Node) {
    const found = this.resolve(path, { follow: false });
    if (found.node) throw new Refusal("EEXIST");
    this.nodes.set(found.path, node);
  }

  /** Returns the resolved path. */
  unlink(path: string): string {
    const found = this.find(path, { follow: false });
    if (found.node.kind === "directory") throw new Refusal("EISDIR");
    this.nodes.delete(found.path);
    return found.path;
  }

  rmdir(path: string) {
    const found = this.find(path, { follow: false });
    if (found.node.kind !== "directory") throw new Refusal("ENOTDIR");
    if (this.entries(found.path).length > 0) throw new Refusal("ENOTEMPTY");
    this.nodes.delete(found.path);
  }

  /** Returns the resolved paths. */
  rename(fromPath: string, toPath: string, { noReplace }: { noReplace: boolean }): [string, string] {
    const from = this.find(fromPath, { follow: false });
    const to = this.resolve(toPath, { follow: false });
    if (noReplace && to.node) throw new Refusal("EEXIST");
    if (from.path === to.path) return [from.path, to.path];
    if (isAtOrBelow(to.path, from.path)) throw new Refusal("EINVAL");
    if (isAtOrBelow(from.path, to.path)) throw new Refusal("ENOTEMPTY");
    if (from.node.kind === "directory" && to.node && to.node.kind !== "directory") throw new Refusal("ENOTDIR");
    if (from.node.kind !== "directory" && to.node?.kind === "directory") throw new Refusal("EISDIR");
    if (this.entries(to.path).length > 0) throw new Refusal("ENOTEMPTY");
    for (const [path, node] of [...this.nodes].filter(([path]) => isAtOrBelow(path, from.path))) {
      this.nodes.delete(path);
      this.nodes.set(to.path + path.slice(from.path.length), node);
    }
    return [from.path, to.path];
  }
}
