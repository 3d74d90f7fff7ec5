import { LRUCache } from "lru-cache";
import { LarderError } from "../../protocol/errors.ts";
import { MESH_LIMITS } from "../../protocol/limits.ts";
import type { Log } from "../../protocol/log.ts";
import type { MeshParams, Reply, Wanted } from "../../protocol/mesh_methods.ts";
import { unpack } from "../../protocol/packing.ts";
import type { Packed } from "../../protocol/schemas.ts";
import type { Channel } from "./channel.ts";
import type { Neighbours } from "./neighbours.ts";

/** How long a connection to a holder stays open after its last use, and a failure to make one is remembered. */
const VISIT_MS = 60_000;
const VISIT_TIMEOUT_MS = MESH_LIMITS.patienceMs / 4;

/** Reads from the members that replied to a query: directly if they can be reached, or else along the reply's route. */
export class Holders implements Disposable {
  #neighbours: Neighbours;
  #log: Log;
  #shunned = new LRUCache<string, true>({ max: MESH_LIMITS.replies, ttl: MESH_LIMITS.shunMs });
  #visits = new LRUCache<string, Promise<Channel | undefined>>({
    max: MESH_LIMITS.neighbours,
    ttl: VISIT_MS,
    ttlAutopurge: true,
    updateAgeOnGet: true,
    dispose: (visit) => visit.then((channel) => channel?.connection.close("it is no longer needed")),
  });

  constructor(neighbours: Neighbours, log: Log) {
    this.#neighbours = neighbours;
    this.#log = log;
  }

  /** Those worth trying: whole copies first, and then the nearest. */
  rank(replies: Reply[]): Reply[] {
    return replies.filter(({ route }) => !this.#shunned.has(route.at(-1)!))
      .sort((a, b) => Number(a.partial ?? false) - Number(b.partial ?? false) || a.route.length - b.route.length);
  }

  shun({ holder, route }: Reply, reason: string): void {
    if (!this.#shunned.has(route.at(-1)!)) this.#log("warn", "a holder is passed over", { holder, reason });
    this.#shunned.set(route.at(-1)!, true);
  }

  /** The bytes are whatever the holder says. The caller must verify them. */
  async read(holder: Reply, request: Wanted & { block: number }): Promise<Uint8Array> {
    const direct = this.#neighbours.byId(holder.route.at(-1)!) ?? await this.#visit(holder);
    const reading = direct?.remote.call("mesh.read", { ...request, route: [] });
    return unpack(await (reading ?? this.relay({ ...request, route: holder.route })));
  }

  /** Passes a read on to the first member of its route. */
  async relay({ route: [next, ...route], ...request }: MeshParams<"mesh.read">): Promise<Packed> {
    const channel = this.#neighbours.byId(next);
    if (!channel) throw new LarderError("ENODATA", "the way to the holder is gone");
    return await channel.remote.call("mesh.read", { ...request, route });
  }

  [Symbol.dispose](): void {
    this.#visits.clear();
  }

  #visit({ url, route }: Reply): Promise<Channel | undefined> | undefined {
    if (!this.#neighbours.mayReach(url)) return undefined;
    const id = route.at(-1)!;
    const known = this.#visits.get(id);
    if (known) return known;
    const visit = this.#neighbours.connect(url, { link: false, timeout: VISIT_TIMEOUT_MS }).then((channel) => {
      if (channel.member!.id !== id) return void channel.connection.close("another member was expected");
      channel.connection.closed.then(() => this.#visits.peek(id) === visit && this.#visits.delete(id));
      return channel;
    }, () => undefined) as Promise<Channel | undefined>;
    this.#visits.set(id, visit);
    return visit;
  }
}
