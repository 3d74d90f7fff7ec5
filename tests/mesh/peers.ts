import { join } from "node:path";
import { type PeerOptions, startPeer } from "../../cli/start_peer.ts";
import type { RunningProxy } from "../../proxy/start.ts";
import { until } from "../support/expect.ts";
import { RpcClient } from "../support/rpc_client.ts";
import { scratch } from "../support/scratch.ts";

type Options = Partial<PeerOptions>;

/** For each member, the earlier ones that it links to. */
export const SHAPES = {
  line: (index: number) => index > 0 ? [index - 1] : [],
  star: (index: number) => index > 0 ? [0] : [],
  ring: (index: number, count: number) => index === count - 1 ? [index - 1, 0] : SHAPES.line(index),
};

/** One peer in this process, with a client. */
export class Peer {
  readonly root: string;
  client!: RpcClient;
  #options: PeerOptions;
  #running?: RunningProxy;

  constructor(options: PeerOptions) {
    this.root = options.root;
    this.#options = options;
  }

  get url() {
    return this.#running!.url;
  }

  /** After `stop`, it gets a new port. */
  async start(options: Options = {}) {
    this.#running = await startPeer({ ...this.#options, ...options });
    this.client = await RpcClient.connect(this.url, this.#options.tokens?.[0].secret);
  }

  async stop() {
    this.client?.[Symbol.dispose]();
    await this.#running?.close();
  }

  async counts() {
    return (await this.client.call("peers", {})).counts;
  }

  /** The holders of the hits, in order of name. */
  async holders(pattern: string, ttl?: number) {
    return (await this.client.call("find", { pattern, ttl })).hits.map(({ holder }) => holder).sort();
  }

  async cached(origin: string) {
    return (await this.client.call("cache.list", {})).entries.filter((entry) => entry.origin === origin);
  }

  async hasNeighbours(count: number) {
    await hasNeighbours(this.client, count);
  }
}

export async function hasNeighbours(client: RpcClient, count: number) {
  await until(`it has ${count} neighbours`, async () => {
    return (await client.call("peers", {})).neighbours.filter(({ connected }) => connected).length === count;
  });
}

/** Peers named p0, p1 and so on, each with a directory of its own. */
export class Peers implements AsyncDisposable {
  readonly all: Peer[] = [];
  #scratch = scratch();

  /** Resolves once every link is up, and the floods that say so have died down. */
  static async start(shape: keyof typeof SHAPES, count: number, options: Options = {}) {
    const peers = new Peers();
    for (let index = 0; index < count; index++) {
      await peers.add({ ...options, peers: SHAPES[shape](index, count).map((other) => peers.all[other].url) });
    }
    for (const peer of peers.all) await peer.holders("nothing");
    return peers;
  }

  async add(options: Options = {}) {
    const name = `p${this.all.length}`;
    const home = this.#scratch.join(name);
    const peer = new Peer({ name, root: join(home, "root"), cacheDir: join(home, "cache"), ...options });
    Deno.mkdirSync(peer.root, { recursive: true });
    this.all.push(peer);
    await peer.start();
    await peer.holders("nothing", 0);
    return peer;
  }

  counts() {
    return Promise.all(this.all.map((peer) => peer.counts()));
  }

  async [Symbol.asyncDispose]() {
    await Promise.all(this.all.map((peer) => peer.stop()));
    this.#scratch[Symbol.dispose]();
  }
}
