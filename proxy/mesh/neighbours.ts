import { isLoopback, parseAddress } from "../../protocol/address.ts";
import type { Neighbour } from "../../protocol/client_methods.ts";
import { pause } from "../../protocol/clock.ts";
import { LarderError, messageOf } from "../../protocol/errors.ts";
import { MESH_LIMITS } from "../../protocol/limits.ts";
import type { Log } from "../../protocol/log.ts";
import { type Member, MESH_METHODS, type MeshMethods } from "../../protocol/mesh_methods.ts";
import type { Connection } from "../../protocol/rpc/connection.ts";
import { dial } from "../../protocol/rpc/dial.ts";
import type { Handlers } from "../../protocol/rpc/methods.ts";
import { Channel } from "./channel.ts";
import { by } from "./deadline.ts";
import { hostOf, MESH_PATH, type MeshOptions } from "./membership.ts";

const FIRST_BACKOFF_MS = 50;
const LAST_BACKOFF_MS = 3_000;

/** The methods that are not about the connection itself. */
export type MeshHandlers = Omit<Handlers<MeshMethods>, "mesh.join" | "mesh.ping">;

export interface NeighboursOptions {
  timeout: number;
  log: Log;
  handlersFor(channel: Channel): MeshHandlers;
  /** A link came up or went down. */
  changed(): void;
}

/** A neighbour that this member was told to link to, and what it last knew of it. */
interface Appointment {
  url: string;
  name?: string;
  channel?: Channel;
  problem?: string;
}

/** A member's connections to others: keeps up the links that it was given, and accepts those that others make. */
export class Neighbours {
  /** Its name and address are known from `start`. */
  readonly self: Member = { id: crypto.randomUUID(), name: "", url: "" };
  #options: NeighboursOptions;
  #token?: string;
  #appointments: Appointment[] = [];
  #channels = new Set<Channel>();
  #links = new Set<Channel>();
  #firstAttempts?: Promise<unknown>;
  #running: Promise<void>[] = [];
  #stop = new AbortController();

  constructor(options: NeighboursOptions) {
    this.#options = options;
  }

  get token(): string | undefined {
    return this.#token;
  }

  /** Whether a flood might reach anybody. */
  get hasAny(): boolean {
    return this.#links.size > 0 || this.#firstAttempts !== undefined;
  }

  /** One channel for each neighbour. Two members that name each other have two. */
  get linked(): Channel[] {
    return [...new Map([...this.#links].toReversed().map((channel) => [channel.member!.id, channel])).values()];
  }

  start({ name, url, peers = [], meshToken }: MeshOptions & Omit<Member, "id">): void {
    Object.assign(this.self, { name, url });
    this.#token = meshToken;
    this.#appointments = [...new Set(peers.map(parseAddress))].map((url) => ({ url }));
    if (this.#appointments.length === 0) return;
    const attempts = this.#appointments.map((appointment) =>
      new Promise<void>((attempted) => this.#running.push(this.#keepUp(appointment, attempted)))
    );
    this.#firstAttempts = by(performance.now() + MESH_LIMITS.locateMs, Promise.all(attempts))
      .then(() => this.#firstAttempts = undefined);
  }

  /** Resolves when each neighbour has been tried once, so that a call just after the start does not find nobody. */
  async ready(): Promise<void> {
    await this.#firstAttempts;
  }

  byId(id: string): Channel | undefined {
    return this.#links.values().find(({ member }) => member!.id === id);
  }

  list(): Neighbour[] {
    const linked = this.linked.map(({ member }) => ({ name: member!.name, url: member!.url, connected: true }));
    const away = this.#appointments.filter(({ channel }) => !channel?.connection.isOpen)
      .map(({ name, url, problem }) => ({ name: name ?? url, url, connected: false, problem }))
      .filter(({ name }) => !linked.some((neighbour) => neighbour.name === name));
    return [...linked, ...away].sort((a, b) => a.name < b.name ? -1 : Number(a.name > b.name));
  }

  accept(connection: Connection, host: string): void {
    this.#serve(connection, host);
  }

  /** Whether this member may connect to `url`. With no mesh token it stays on loopback, whatever it is told. */
  mayReach(url: string | undefined): url is string {
    return url !== undefined && (this.#token !== undefined || isLoopback(hostOf(url)));
  }

  /** Connects to a member. With `link` the two become neighbours. */
  async connect(url: string, { link, timeout }: { link: boolean; timeout: number }): Promise<Channel> {
    const { log } = this.#options;
    const connection = await dial(url + MESH_PATH, { token: this.#token, timeout, log, signal: this.#stop.signal });
    const channel = this.#serve(connection, hostOf(url));
    const timer = setTimeout(() => connection.close("it did not say who it is"), Math.min(timeout, 60_000));
    try {
      channel.introduce(await channel.remote.call("mesh.join", { ...this.self, link }));
      if (link) this.#link(channel);
      return channel;
    } catch (error) {
      connection.close("it could not be set up");
      throw error;
    } finally {
      clearTimeout(timer);
    }
  }

  async close(): Promise<void> {
    this.#stop.abort();
    for (const { connection } of this.#channels) connection.close("the member is shutting down");
    await Promise.all(this.#running);
  }

  #serve(connection: Connection, host: string): Channel {
    const channel = new Channel(connection, { host, timeout: this.#options.timeout });
    this.#channels.add(channel);
    connection.closed.then(() => this.#channels.delete(channel));
    connection.serve(MESH_METHODS, {
      ...this.#options.handlersFor(channel),
      "mesh.ping": () => ({}),
      "mesh.join": ({ link, ...member }) => {
        if (channel.member) throw new LarderError("EINVAL", "this connection has joined already");
        channel.introduce(member);
        if (link) this.#link(channel);
        return this.self;
      },
    });
    if (this.#stop.signal.aborted) connection.close("the member is shutting down");
    return channel;
  }

  #link(channel: Channel): void {
    const { log, changed } = this.#options;
    const { id, name } = channel.member!;
    if (id === this.self.id) throw new LarderError("EINVAL", "that is this member's own address");
    if (name === this.self.name) throw new LarderError("EEXIST", `both members are named ${name}`);
    if (this.linked.length >= MESH_LIMITS.neighbours && !this.byId(id)) {
      throw new LarderError("EAGAIN", `a member may have ${MESH_LIMITS.neighbours} neighbours at most`);
    }
    this.#links.add(channel);
    log("info", "linked to a neighbour", { name });
    changed();
    channel.connection.closed.then((reason) => {
      this.#links.delete(channel);
      if (this.#stop.signal.aborted) return;
      log("warn", "lost a neighbour", { name, reason });
      changed();
    });
  }

  async #keepUp(appointment: Appointment, attempted: () => void): Promise<void> {
    const { timeout, log } = this.#options;
    const { signal } = this.#stop;
    for (let backoff = FIRST_BACKOFF_MS; !signal.aborted; backoff = Math.min(LAST_BACKOFF_MS, 2 * backoff)) {
      const started = performance.now();
      try {
        const channel = await this.connect(appointment.url, { link: true, timeout }).finally(attempted);
        Object.assign(appointment, { channel, name: channel.member!.name });
        appointment.problem = await channel.connection.closed;
        if (performance.now() - started > LAST_BACKOFF_MS) backoff = FIRST_BACKOFF_MS;
      } catch (error) {
        const reason = messageOf(error).replace(/it answers HTTP 404.*/, "it admits no members without --mesh-token");
        if (reason !== appointment.problem && !signal.aborted) {
          log("warn", "cannot reach a neighbour; will keep trying", { url: appointment.url, reason });
        }
        appointment.problem = reason;
      }
      await pause(backoff * (0.5 + Math.random() / 2), signal);
    }
  }
}
