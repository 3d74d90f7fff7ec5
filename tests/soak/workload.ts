import { createHash } from "node:crypto";
import type { Published } from "../../protocol/client_methods.ts";
import { pause } from "../../protocol/clock.ts";
import { hashBytes } from "../../protocol/content.ts";
import { errnoOf } from "../../protocol/errors.ts";
import { KiB } from "../../protocol/limits.ts";
import { parentOf } from "../../protocol/paths.ts";
import { randomBytes, randomInts } from "../support/data.ts";
import { RpcClient } from "../support/rpc_client.ts";
import { Actor, type Run } from "./actor.ts";
import type { Service } from "./deployment.ts";
import type { History } from "./history.ts";

/** Together they are larger than a cache. The large ones move in several pieces, and by delta. */
export const FILES = Array.from({ length: 120 }, (_, index) => ({
  path: `d${index % 8}/f${index}`,
  size: index % 15 === 0 ? 1_200 * KiB : index % 5 === 0 ? 200 * KiB : 4 * KiB,
}));

export const CLIENTS = 50;
const LONGEST_REST_MS = 200;
const PIECE = 256 * KiB;

type File = typeof FILES[number];

/** One client's ways to use a file. Each records what it was told. */
class Visit {
  #client: RpcClient;
  #via: string;
  #history: History;

  constructor(client: RpcClient, { via, history }: { via: string; history: History }) {
    this.#client = client;
    this.#via = via;
    this.#history = history;
  }

  async stat({ path }: File) {
    const start = performance.now();
    const { version } = await this.#client.call("stat", { path });
    this.#history.record({ kind: "read", via: this.#via, path, start, version });
  }

  async list({ path }: File) {
    const start = performance.now();
    const { entries } = await this.#client.call("list", { path: parentOf(path) });
    const version = entries.find(({ name }) => path.endsWith(`/${name}`))?.version ?? 0;
    this.#history.record({ kind: "read", via: this.#via, path, start, version });
  }

  /** Rests between pieces, so that the file is replaced and the cache turns over while it is open. */
  async read({ path }: File, rest = 0) {
    const start = performance.now();
    const { fd, version } = await this.#client.call("open", { path });
    const read = { kind: "read" as const, via: this.#via, path, start, version };
    const hash = createHash("sha256");
    try {
      for (let length = PIECE; length === PIECE;) {
        await pause(rest);
        const { data } = await this.#client.call("read", { fd, length });
        hash.update(data);
        length = data.length;
      }
    } catch (error) {
      this.#history.record(read);
      throw error;
    }
    this.#history.record({ ...read, hash: hash.digest("hex") });
    await this.#client.call("close", { fd });
  }

  async replace({ path }: File, content: Uint8Array) {
    const fd = await this.#client.open(path, "create", { truncate: true, deferred: true });
    await this.#client.write(fd, content);
    await this.#publish(path, content, () => this.#client.call("close", { fd }));
  }

  async patch({ path }: File, { offset, data }: { offset: number; data: Uint8Array }) {
    const start = performance.now();
    const { fd, version } = await this.#client.call("open", { path, mode: "write" });
    const content = await this.#client.readAll(fd);
    this.#history.record({ kind: "read", via: this.#via, path, start, version, hash: hashBytes(content) });
    content.set(data, offset);
    await this.#client.call("write", { fd, offset, data });
    await this.#publish(path, content, () => this.#client.call("close", { fd }));
  }

  /** Retries each unsent file, and discards it if the file has moved on. Its bytes must be those of a close. */
  async sendUnsent() {
    for (const { id, path } of (await this.#client.call("unsent.list", {})).entries) {
      const { fd } = await this.#client.call("open", { unsent: id });
      const content = await this.#client.readAll(fd);
      await this.#client.call("close", { fd });
      this.#history.record({ kind: "unsent", via: this.#via, path, hash: hashBytes(content) });
      try {
        await this.#publish(path, content, () => this.#client.call("unsent.retry", { id }));
      } catch (error) {
        if (errnoOf(error) !== "ESTALE") throw error;
        await this.#client.call("unsent.discard", { id });
      }
    }
  }

  async #publish(path: string, content: Uint8Array, close: () => Promise<Published>) {
    const write = { kind: "write" as const, via: this.#via, path, hash: hashBytes(content), start: performance.now() };
    let version: number | undefined;
    try {
      ({ version } = await close());
    } finally {
      this.#history.record({ ...write, end: performance.now(), version });
    }
  }
}

function visitorOf(proxy: Service, history: History) {
  const actor = new Actor(proxy, history);
  const as = (manner: "attempt" | "insist") => (work: (visit: Visit) => Promise<void>) =>
    actor[manner]((connection) => work(new Visit(new RpcClient(connection), { via: proxy.name, history })));
  return { attempt: as("attempt"), insist: as("insist"), [Symbol.dispose]: () => actor[Symbol.dispose]() };
}

export async function createFiles({ deployment: { proxies, root }, history, seed, signal }: Run) {
  await Promise.all([...Map.groupBy(FILES, ({ path }) => parentOf(path))].map(async ([directory, files]) => {
    using visitor = visitorOf(proxies[0], history);
    await Deno.mkdir(`${root}/${directory}`);
    for (const file of files) {
      if (signal.aborted) return;
      await visitor.insist((visit) => visit.replace(file, randomBytes(file.size, `${seed} ${file.path}`)));
    }
  }));
}

/** One of the clients, until the time is up. */
export async function runClient(number: number, { deployment: { proxies }, history, seed, signal }: Run) {
  using visitor = visitorOf(proxies[number % proxies.length], history);
  const random = randomInts(seed * CLIENTS + number);
  for (let step = 0; !signal.aborted; step++) {
    // The first files are the busiest.
    const file = FILES[random(1 + random(FILES.length))];
    const [roll, place] = [random(100), random(file.size - 16)];
    const bytes = (length: number) => randomBytes(length, `${seed} ${number} ${step}`);
    await visitor.attempt((visit) => {
      if (roll < 8) return visit.replace(file, bytes(file.size));
      if (roll < 20) return visit.patch(file, { offset: place, data: bytes(16) });
      if (roll < 35) return visit.stat(file);
      if (roll < 45) return visit.list(file);
      return visit.read(file, roll < 50 ? LONGEST_REST_MS : 0);
    });
    await pause(random(LONGEST_REST_MS), signal);
  }
}

/** Somebody who clears one proxy's unsent list now and then, until the time is up. */
export async function runSender(proxy: Service, { history, signal }: Run) {
  using visitor = visitorOf(proxy, history);
  while (!signal.aborted) {
    await visitor.attempt((visit) => visit.sendUnsent());
    await pause(500, signal);
  }
}

/** After the faults, a proxy must be able to empty its unsent list, write, and read every file. */
export async function demandRecovery(proxy: Service, { history }: Run) {
  using visitor = visitorOf(proxy, history);
  await visitor.insist((visit) => visit.sendUnsent());
  await visitor.insist(async (visit) => {
    await visit.replace(FILES[0], randomBytes(FILES[0].size, proxy.name));
    for (const file of FILES) await visit.read(file);
  });
}
