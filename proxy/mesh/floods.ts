import { Buffer } from "node:buffer";
import { LRUCache } from "lru-cache";
import type { MeshCounts } from "../../protocol/client_methods.ts";
import { LIMITS, MESH_LIMITS } from "../../protocol/limits.ts";
import type { MeshParams, MeshResult, Query, Reply } from "../../protocol/mesh_methods.ts";
import type { Change } from "../../protocol/schemas.ts";
import { EVERYTHING } from "../freshness/view.ts";
import type { Channel } from "./channel.ts";
import { by } from "./deadline.ts";
import { usableAddress } from "./membership.ts";
import type { Neighbours } from "./neighbours.ts";

/** Each hop has this share of the time of the one before, so that a silent member costs only its own branch. */
const WAIT_SHARE = 0.9;

export type Replies = MeshResult<"mesh.query">;

/** What this member itself has to say to a query. */
export interface Answer {
  found: Pick<Reply, "file" | "partial">[];
  truncated?: boolean;
}

export interface FloodsOptions {
  neighbours: Neighbours;
  counts: MeshCounts;
  /** Must resolve soon after `deadline`, by `performance.now()`. */
  answer(question: Query, deadline: number): Answer | Promise<Answer>;
  /** With no origin, a flood may have been missed. */
  invalidated(origin: string | undefined, changes: Change[]): void;
}

/** Spreads queries and invalidations from neighbour to neighbour, and brings replies back the way that they came. */
export class Floods {
  #options: FloodsOptions;
  /** The highest `ttl` with which each recent flood has come. */
  #seen = new LRUCache<string, number>({ maxSize: MESH_LIMITS.seenIds, sizeCalculation: () => 1 });

  constructor(options: FloodsOptions) {
    this.#options = options;
  }

  /** Asks the members within `ttl` links. This member itself answers only a question about files. */
  async ask(question: Query, ttl: number = MESH_LIMITS.hops): Promise<Replies> {
    await this.#options.neighbours.ready();
    const wait = question.about === "version" ? MESH_LIMITS.locateMs : MESH_LIMITS.findMs;
    return await this.#gather({ id: this.#newId(), ttl, wait, question }, { answers: question.about === "files" });
  }

  /** Tells every member that an origin's files changed, or with no origin that a link came up or went down. */
  invalidate(origin: string | undefined, changes: Change[]): void {
    const fits = changes.length <= LIMITS.pageEntries && sizeOf(changes) <= MESH_LIMITS.replyBytes;
    this.#pass({ id: this.#newId(), ttl: MESH_LIMITS.hops, origin, changes: fits ? changes : [EVERYTHING] });
  }

  async onQuery(query: MeshParams<"mesh.query">, from: Channel): Promise<Replies> {
    const arrival = this.#arrive(query);
    if (arrival === "repeat") return { replies: [], truncated: false };
    return await this.#gather({ ...query, ttl: query.ttl - 1 }, { from, answers: arrival === "first" });
  }

  onInvalidate(message: MeshParams<"mesh.invalidate">, from: Channel): void {
    const arrival = this.#arrive(message);
    if (arrival === "repeat") return;
    if (arrival === "first") {
      if (message.origin !== undefined) this.#options.counts.invalidations++;
      this.#options.invalidated(message.origin, message.changes);
    }
    this.#pass({ ...message, ttl: message.ttl - 1 }, from);
  }

  #newId(): string {
    const id = crypto.randomUUID();
    this.#seen.set(id, Infinity);
    return id;
  }

  /** A flood may come first by a long way. If it then comes by a shorter one, it has further to go. */
  #arrive({ id, ttl }: { id: string; ttl: number }): "first" | "further" | "repeat" {
    const best = this.#seen.get(id);
    if (best !== undefined && best >= ttl) return "repeat";
    this.#seen.set(id, ttl);
    return best === undefined ? "first" : "further";
  }

  #onward(ttl: number, from?: Channel): Channel[] {
    return ttl === 0 ? [] : this.#options.neighbours.linked.filter(({ member }) => member!.id !== from?.member?.id);
  }

  #pass(message: MeshParams<"mesh.invalidate">, from?: Channel): void {
    for (const { remote } of this.#onward(message.ttl, from)) {
      if (message.origin !== undefined) this.#options.counts.invalidationsSent++;
      remote.notify("mesh.invalidate", message);
    }
  }

  async #gather(
    query: MeshParams<"mesh.query">,
    { from, answers }: { from?: Channel; answers: boolean },
  ): Promise<Replies> {
    const deadline = performance.now() + query.wait * WAIT_SHARE;
    const onward = { ...query, wait: Math.floor(query.wait * WAIT_SHARE) };
    const parts = await Promise.all([
      ...answers ? [this.#own(query.question, deadline)] : [],
      ...this.#onward(query.ttl, from).map((channel) => this.#branch(channel, onward, deadline)),
    ]);
    const all = parts.flatMap(({ replies }) => replies);
    let bytes = 0;
    const replies = all.slice(0, MESH_LIMITS.replies).filter((reply) =>
      (bytes += sizeOf(reply)) <= MESH_LIMITS.replyBytes
    );
    return { replies, truncated: replies.length < all.length || parts.some(({ truncated }) => truncated) };
  }

  async #own(question: Query, deadline: number): Promise<Replies> {
    const { counts, answer, neighbours: { self } } = this.#options;
    if (question.about === "files") counts.finds++;
    const { found, truncated = false } = await answer(question, deadline);
    return { replies: found.map((each) => ({ ...each, holder: self.name, url: self.url, route: [] })), truncated };
  }

  async #branch(channel: Channel, query: MeshParams<"mesh.query">, deadline: number): Promise<Replies> {
    const isSkipped = channel.isLagging && query.question.about === "version";
    const answer = await by(isSkipped ? 0 : deadline, channel.remote.call("mesh.query", query));
    if (!answer) {
      if (!isSkipped) channel.missedDeadline();
      return { replies: [], truncated: true };
    }
    const replies = answer.replies.filter(({ route }) => route.length < query.ttl).map((reply) => ({
      ...reply,
      url: usableAddress(reply.url, channel.host),
      route: [channel.member!.id, ...reply.route],
    }));
    return { replies, truncated: answer.truncated };
  }
}

function sizeOf(value: unknown): number {
  return Buffer.byteLength(JSON.stringify(value));
}
