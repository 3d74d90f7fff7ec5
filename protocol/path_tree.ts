import { joinPath, namesOf } from "./paths.ts";

interface Node<T> {
  value?: T;
  children?: Map<string, Node<T>>;
}

/** Each name of a path may take a node, so in a bounded tree a deep path counts once for each this many. */
const NAMES_AN_ENTRY = 8;

export function costOf(path: string): number {
  return Math.max(1, Math.ceil(namesOf(path).length / NAMES_AN_ENTRY));
}

/** A map keyed by normalised path that finds everything below a directory without looking at the rest. */
export class PathTree<T extends NonNullable<unknown>> {
  #root: Node<T> = {};
  #size = 0;

  get size(): number {
    return this.#size;
  }

  get(path: string): T | undefined {
    return this.#find(path)?.value;
  }

  set(path: string, value: T): void {
    let node = this.#root;
    for (const name of namesOf(path)) {
      const children = node.children ??= new Map();
      let child = children.get(name);
      if (!child) children.set(name, child = {});
      node = child;
    }
    if (node.value === undefined) this.#size++;
    node.value = value;
  }

  delete(path: string): void {
    const names = namesOf(path);
    const trail = [this.#root];
    for (const name of names) {
      const child = trail.at(-1)!.children?.get(name);
      if (!child) return;
      trail.push(child);
    }
    if (trail.at(-1)!.value !== undefined) this.#size--;
    trail.at(-1)!.value = undefined;
    for (let depth = names.length; depth > 0; depth--) {
      if (trail[depth].value !== undefined || trail[depth].children?.size) break;
      trail[depth - 1].children!.delete(names[depth - 1]);
    }
  }

  /** The names directly below `path` that have an entry at or below them. */
  namesBelow(path: string): string[] {
    return [...this.#find(path)?.children?.keys() ?? []];
  }

  /** The entries at and below `path`, as a snapshot: the caller may change the tree while it goes through them. */
  within(path: string): [string, T][] {
    const found: [string, T][] = [];
    const start = this.#find(path);
    const stack: [string, Node<T>][] = start ? [[path, start]] : [];
    for (let next = stack.pop(); next; next = stack.pop()) {
      const [at, node] = next;
      if (node.value !== undefined) found.push([at, node.value]);
      for (const [name, child] of node.children ?? []) stack.push([joinPath(at, name), child]);
    }
    return found;
  }

  #find(path: string): Node<T> | undefined {
    let node: Node<T> | undefined = this.#root;
    for (const name of namesOf(path)) {
      node = node.children?.get(name);
      if (!node) return undefined;
    }
    return node;
  }
}
