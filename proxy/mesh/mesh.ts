import { allows, type Grant } from "../../protocol/access.ts";
import { parseAddress } from "../../protocol/address.ts";
import type { CacheEntry, ClientParams, ClientResult, Hit, MeshCounts } from "../../protocol/client_methods.ts";
import { errnoOf, LarderError } from "../../protocol/errors.ts";
import { MESH_LIMITS } from "../../protocol/limits.ts";
import type { Query, Reply } from "../../protocol/mesh_methods.ts";
import { pack } from "../../protocol/packing.ts";
import type { Connection } from "../../protocol/rpc/connection.ts";
import type { Caller } from "../../protocol/rpc/listener.ts";
import type { Change } from "../../protocol/schemas.ts";
import type { Copy } from "../cache/copy.ts";
import type { Opened, OpenRequest } from "../opener.ts";
import type { Origin } from "../origin.ts";
import { Semaphore } from "../transfer/semaphore.ts";
import type { Channel } from "./channel.ts";
import { describeCopy, searchCopies } from "./copy_search.ts";
import { type Answer, Floods } from "./floods.ts";
import { checkPattern, Glob } from "./glob.ts";
import { Holders } from "./holders.ts";
import { searchMasters } from "./master_search.ts";
import { checkMemberName, type MeshOptions } from "./membership.ts";
import { type MeshHandlers, Neighbours } from "./neighbours.ts";
import { type CommonOptions, Origins } from "./origins.ts";
import { Sharing } from "./sharing.ts";
import { StaleCopies } from "./stale_copies.ts";

/** A member's own search stops this far into its time, so that its replies get back before the asker gives up. */
const SEARCH_SHARE = 0.8;

export interface MeshContext extends Omit<CommonOptions, "otherSources"> {
  /** The proxy's own server, which on a peer serves that peer's directory. */
  own(): Origin;
  name?: string;
}

/** A proxy's part in a mesh. With no neighbours it does nothing and costs nothing. */
export class Mesh {
  readonly sharing: Sharing;
  #context: MeshContext;
  #counts: MeshCounts = {
    finds: 0,
    invalidations: 0,
    invalidationsSent: 0,
    bytesFetched: 0,
    bytesServed: 0,
    wrongBlocks: 0,
  };
  #neighbours: Neighbours;
  #floods: Floods;
  #holders: Holders;
  #origins: Origins;
  #staleCopies: StaleCopies;
  #isPeer = false;

  constructor(context: MeshContext) {
    const { timeout, log, cache: { copies }, downloads } = this.#context = context;
    const counts = this.#counts;
    const neighbours = this.#neighbours = new Neighbours({
      ...{ timeout, log },
      handlersFor: (channel) => this.#handlersFor(channel),
      changed: () => {
        this.#floods.invalidate(undefined, []);
        this.#origins.meshChanged();
      },
    });
    const floods = this.#floods = new Floods({
      ...{ neighbours, counts },
      answer: (question, deadline) => this.#answer(question, deadline),
      invalidated: (name, changes) => name ? this.#origins.invalidated(name, changes) : this.#origins.meshChanged(),
    });
    const holders = this.#holders = new Holders(neighbours, log);
    this.sharing = new Sharing({ neighbours, floods, holders, copies, downloads, counts, isPeer: () => this.#isPeer });
    this.#origins = new Origins({ ...context, otherSources: this.sharing }, { floods, neighbours });
    this.#staleCopies = new StaleCopies({ floods, holders, copies, downloads, counts, timeout });
  }

  /** What clients know the proxy's own store as: a peer's name, or the address of a proxy's server. */
  get ownOrigin(): string {
    return this.#isPeer ? this.#neighbours.self.name : this.#context.own().link.url;
  }

  /** Links to the neighbours, once the member is listening at `url`. A peer is the origin of its server's files. */
  start(options: MeshOptions & { url: string; isPeer: boolean }): void {
    const url = options.advertise === undefined ? options.url : parseAddress(options.advertise);
    const name = this.#context.name || `${new URL(url).host}-${this.#neighbours.self.id.slice(0, 4)}`;
    this.#isPeer = options.isPeer;
    this.#neighbours.start({ ...options, url, name: name.slice(0, MESH_LIMITS.nameChars) });
  }

  accept(connection: Connection, { address }: Caller): void {
    this.#neighbours.accept(connection, address);
  }

  /** A peer's own files have changed. */
  changed(changes: Change[]): void {
    if (this.#isPeer && this.#origins.mode === "push") this.#floods.invalidate(this.#neighbours.self.name, changes);
  }

  async find(grant: Grant, { pattern, ttl }: ClientParams<"find">): Promise<ClientResult<"find">> {
    checkPattern(pattern);
    const hops = Math.min(ttl ?? MESH_LIMITS.defaultHops, MESH_LIMITS.hops);
    const { replies, truncated } = await this.#floods.ask({ about: "files", pattern, within: grant.prefix }, hops);
    const hits = replies.flatMap((reply) => this.#hitOf(reply) ?? []).filter(({ path }) => allows(grant, "read", path));
    return { hits: hits.sort(byPlace), truncated: truncated || undefined };
  }

  /** Opens another member's file for reading. */
  async open(path: string, request: OpenRequest & { origin: string }): Promise<Opened & { origin: Origin }> {
    const { origin: name } = request;
    checkMemberName(name);
    const isAlone = !this.#isPeer && this.#neighbours.list().length === 0 && !this.#origins.hasCopiesOf(name);
    if (isAlone) throw new LarderError("ENOENT", "this proxy is not a member of a mesh");
    try {
      const known = this.#origins.known(name);
      const origin = known?.view.recall(path, true) ? known : await this.#origins.reach(name);
      if (!origin || !(origin.link.url || origin.view.recall(path, true))) {
        throw new LarderError("EHOSTUNREACH", `no peer named ${name} answers`);
      }
      return { ...await origin.opener.open(path, request), origin };
    } catch (error) {
      const stale = request.mayBeStale && errnoOf(error) === "EHOSTUNREACH" && await this.#staleCopies.open(name, path);
      if (stale) return { ...stale, origin: this.#origins.admit(name) };
      throw error;
    }
  }

  /** Whose a copy is and how it stands, for listings. */
  describe(copy: Copy): Pick<CacheEntry, "origin" | "master" | "state" | "expiresAt"> {
    const { origin } = copy.label;
    if (origin !== "") return { origin, ...this.#origins.stateOf(copy) };
    const master = (this.#isPeer && copy.standing === "current") || undefined;
    return { origin: this.ownOrigin, master, ...this.#context.own().stateOf(copy) };
  }

  peers(): ClientResult<"peers"> {
    const { name, url } = this.#neighbours.self;
    const counts = { ...this.#counts, originRequests: this.#origins.requests };
    return { name, url, isOrigin: this.#isPeer, neighbours: this.#neighbours.list(), counts };
  }

  configure(changes: ClientParams<"settings">): Promise<void> {
    return this.#origins.configure(changes);
  }

  async close(): Promise<void> {
    this.#holders[Symbol.dispose]();
    await Promise.all([this.#neighbours.close(), this.#origins.close()]);
  }

  #handlersFor(channel: Channel): MeshHandlers {
    const reads = new Semaphore(() => MESH_LIMITS.blocksInFlight);
    return {
      "mesh.query": (query) => this.#floods.onQuery(query, channel),
      "mesh.invalidate": (message) => {
        this.#floods.onInvalidate(message, channel);
        return {};
      },
      "mesh.read": (request, call) =>
        reads.run(1, async () => {
          const block =
            await (request.route.length > 0 ? this.#holders.relay(request) : this.sharing.read(request).then(pack));
          // Only now: a block that is still on its way here must not keep the connection from those that are ready.
          await call.reserve(block.data.length);
          return block;
        }),
    };
  }

  async #answer(question: Query, deadline: number): Promise<Answer> {
    const { cache: { copies }, clock, own } = this.#context;
    const { name } = this.#neighbours.self;
    switch (question.about) {
      case "version":
        return this.sharing.offer(question);
      case "origin":
        return { found: this.#isPeer && question.origin === name ? [{}] : [] };
      case "copy": {
        const copy = this.#origins.hasCopiesOf(question.origin) && copies.current(question.origin, question.path);
        return { found: copy && copy.isComplete ? [{ file: describeCopy(copy) }] : [] };
      }
      case "files": {
        const now = performance.now();
        const search = {
          ...question,
          glob: new Glob(question.pattern),
          deadline: now + (deadline - now) * SEARCH_SHARE,
        };
        const parts = await Promise.all([
          ...this.#isPeer ? [searchMasters({ name, link: own().link }, search)] : [],
          searchCopies({ copies, clock, origins: this.#origins, server: this.#isPeer ? undefined : own() }, search),
        ]);
        const found = parts.flatMap(({ files }) => files.map((file) => ({ file })));
        return { found, truncated: parts.some(({ truncated }) => truncated) };
      }
    }
  }

  /** A copy of a server's file is shown only to proxies of that server, and only if that server would show it. */
  #hitOf({ holder, file }: Reply): Hit | undefined {
    if (!file) return undefined;
    const { origin, path, version, size, mtime, hash, master } = file;
    const terms = this.#context.own().link.last?.terms;
    if (origin === "" && (terms?.store !== file.store || !allows(terms, "read", path))) return undefined;
    return { origin: origin || this.ownOrigin, path, version, size, mtime, hash, holder, master };
  }
}

/** By path and origin, with the master before its copies. */
function byPlace(a: Hit, b: Hit): number {
  const order = (key: "path" | "origin" | "holder"): number => a[key] < b[key] ? -1 : Number(a[key] > b[key]);
  return order("path") || order("origin") || Number(b.master) - Number(a.master) || order("holder");
}
