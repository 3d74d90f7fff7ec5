import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import type { Published } from "../../protocol/client_methods.ts";
import type { Stat } from "../../protocol/schemas.ts";
import { fails, sameBytes } from "../support/expect.ts";
import type { RigProxy } from "../support/rig.ts";
import type { RpcClient } from "../support/rpc_client.ts";
import type { Place } from "./steps.ts";
import { type FileNode, type Node, Refusal, Tree } from "./tree.ts";

/** Bytes on their way to a path: a descriptor's, or an unsent file's. */
export interface Draft {
  bytes: Uint8Array;
  /** The version that they started from. */
  version: number;
  /** For a file that their commit creates. */
  permissions: number;
}

export interface Handle extends Draft {
  actor: Actor;
  fd: number;
  /** Undefined once its own client has unlinked or replaced it. */
  path?: string;
  position: number;
  mode: string;
  append: boolean;
  isDirectory: boolean;
  isDirty: boolean;
  hasFailedWrite: boolean;
}

export interface Site {
  proxy: RigProxy;
  unsent: (Draft & { id: string; path: string })[];
}

export interface Actor {
  site: Site;
  client: RpcClient;
  nextFd: number;
}

export interface Commit {
  path: string;
  draft: Draft;
  ifVersion?: number;
}

/** What the model knows of the store, the proxies and their clients. */
export class World {
  readonly tree = new Tree();
  handles: Handle[] = [];
  #highestVersion = 0;

  constructor(readonly actors: Actor[], readonly cacheSize: number) {}

  get sites(): Site[] {
    return [...new Set(this.actors.map(({ site }) => site))];
  }

  pathOf(place: Place): string {
    if (typeof place === "string") return place;
    const weighted = [...this.tree.nodes].flatMap(([path, { kind }]) => Array(kind === "file" ? 3 : 1).fill(path));
    return choose(weighted.filter(Boolean), place) ?? "a";
  }

  /** The version at a path, or 0 if no file is there. */
  versionAt(path: string): number {
    const found = predict(() => this.tree.resolve(path, { follow: true }));
    return found instanceof Refusal || found.node?.kind !== "file" ? 0 : found.node.version;
  }

  /** Records a version that was just made at a resolved path. */
  publish(path: string, { bytes, version, permissions }: Draft) {
    assert.ok(version > this.#highestVersion, `version ${version} is not above ${this.#highestVersion}`);
    this.#highestVersion = version;
    this.tree.nodes.set(path, { kind: "file", bytes, version, permissions });
  }

  /** Checks the outcome of a commit. Undefined if it had to fail, and did. */
  async commit({ path, draft, ifVersion }: Commit, send: () => Promise<Published>): Promise<Published | undefined> {
    const outcome = await agree(send, () => {
      const found = this.tree.resolve(path, { follow: true });
      if (found.node?.kind === "directory") throw new Refusal("EISDIR");
      if (ifVersion !== undefined && ifVersion !== this.versionAt(path)) throw new Refusal("ESTALE");
      return { path: found.path, replaced: found.node as FileNode | undefined };
    });
    if (!outcome) return undefined;
    const [{ version, overwrote }, { path: resolved, replaced }] = outcome;
    assert.equal(overwrote, replaced?.version === draft.version ? undefined : replaced?.version, "overwrote");
    this.publish(resolved, { bytes: draft.bytes, version, permissions: (replaced ?? draft).permissions });
    return { version };
  }

  /** The most that a proxy's open and unsent files may hold of its cache. */
  heldAt(site: Site): number {
    const drafts = [...this.handles.filter(({ actor }) => actor.site === site), ...site.unsent];
    return drafts.reduce((sum, { bytes }) => sum + bytes.length, 0);
  }

  /** Reads a whole file through one client, and compares it with the model. */
  async checkContent(actor: Actor, path: string) {
    const { client } = actor;
    const outcome = await agree(() => client.call("open", { path }), () => this.tree.find(path, { follow: true }));
    if (!outcome) return;
    actor.nextFd++;
    const [{ fd, version }, { node }] = outcome;
    if (node.kind === "file") {
      assert.equal(version, node.version, `the version of ${path}`);
      sameBytes(await client.readAll(fd), node.bytes);
    } else await fails(client.readAll(fd), "EISDIR");
    await client.call("close", { fd });
  }
}

export function choose<T>(items: T[], pick: number): T | undefined {
  return items[pick % items.length];
}

export function predict<T>(model: () => T): T | Refusal {
  try {
    return model();
  } catch (error) {
    if (error instanceof Refusal) return error;
    throw error;
  }
}

/** Runs the model and the real thing. Either both fail with one error, or it returns both results. */
export async function agree<R, M>(real: () => Promise<R>, model: () => M): Promise<[R, M] | undefined> {
  const expected = predict(model);
  if (expected instanceof Refusal) return void await fails(real, expected.errno);
  return [await real(), expected];
}

export function checkStat(actual: Stat, node: Node) {
  assert.equal(actual.kind, node.kind);
  if (node.kind !== "file") return;
  node.mtime ??= actual.mtime;
  const { version, size, mtime, permissions } = actual;
  assert.deepEqual(
    { version, size, mtime, permissions },
    { version: node.version, size: node.bytes.length, mtime: node.mtime, permissions: node.permissions },
  );
}

/** `bytes`, cut or filled with zeros. */
export function resized(bytes: Uint8Array, size: number): Uint8Array {
  return Buffer.concat([bytes], size);
}
