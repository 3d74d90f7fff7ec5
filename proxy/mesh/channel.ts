import { MAX_TIMER_MS } from "../../protocol/clock.ts";
import { MESH_LIMITS } from "../../protocol/limits.ts";
import { type Member, MESH_METHODS, type MeshMethods } from "../../protocol/mesh_methods.ts";
import type { Connection } from "../../protocol/rpc/connection.ts";
import type { Remote } from "../../protocol/rpc/methods.ts";
import { formatDuration } from "../../protocol/units.ts";
import { usableAddress } from "./membership.ts";

/** A lagging member that answers a ping this fast is waited for again. */
const PROMPT_MS = MESH_LIMITS.locateMs / 4;

/** One connection to another member. It ends itself when that member has been silent for the time-out. */
export class Channel {
  readonly connection: Connection;
  readonly remote: Remote<MeshMethods>;
  /** The other end's address as this end sees it. */
  readonly host: string;
  /** Absent until the two have joined. */
  member?: { id: string; name: string; url?: string };
  #isLagging = false;
  #pingedAt?: number;

  constructor(connection: Connection, { host, timeout }: { host: string; timeout: number }) {
    this.connection = connection;
    this.remote = connection.remote(MESH_METHODS);
    this.host = host;
    connection.binary = true;
    const watch = setInterval(() => this.#watch(timeout), Math.min(timeout / 10, MAX_TIMER_MS));
    connection.closed.then(() => clearInterval(watch));
  }

  /** Whether it has missed a deadline, and has not been prompt since. Downloads don't wait for its replies. */
  get isLagging(): boolean {
    return this.#isLagging;
  }

  introduce({ id, name, url }: Member): void {
    this.member = { id, name, url: usableAddress(url, this.host) };
  }

  missedDeadline(): void {
    this.#isLagging = true;
    this.#ping();
  }

  #watch(timeout: number): void {
    const now = performance.now();
    const silence = now - this.connection.lastHeard;
    // The wait since the ping spares a member from the blame when it was this process that stood still.
    if (silence >= timeout && now - (this.#pingedAt ?? now) >= timeout / 2) {
      this.connection.close(`no answer in ${formatDuration(timeout)}`);
    } else if (silence >= timeout / 4 || this.#isLagging) this.#ping();
  }

  #ping(): void {
    if (this.#pingedAt !== undefined) return;
    const sent = this.#pingedAt = performance.now();
    const answered = (): void => {
      this.#pingedAt = undefined;
      if (performance.now() - sent < PROMPT_MS) this.#isLagging = false;
    };
    this.remote.call("mesh.ping", {}).then(answered, answered);
  }
}
