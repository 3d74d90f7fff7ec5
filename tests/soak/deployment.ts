import { join } from "node:path";
import { pause } from "../../protocol/clock.ts";
import { messageOf } from "../../protocol/errors.ts";
import { MiB } from "../../protocol/limits.ts";
import { launch } from "../support/process.ts";
import { Relay } from "../support/relay.ts";
import { scratch } from "../support/scratch.ts";
import { Disk } from "./disk.ts";
import type { History } from "./history.ts";

export const CACHE_SIZE = 8 * MiB;
export const LEASE = 1_000;
export const TIMEOUT = 3_000;
export const TTR = 1_000;

const PROXY_FLAGS = {
  push: ["--mode", "push", "--prefetch", "--binary-frames"],
  check: ["--mode", "check"],
  pull: ["--mode", "pull"],
};

interface ServiceOptions {
  disk: Disk;
  args: string[];
  history: History;
  /** Told its address whenever it starts, and nothing whenever it stops. */
  moved?(url?: string): void;
}

/** A `larder` process on a disk of its own, which can be killed and started again. */
export class Service implements AsyncDisposable {
  readonly disk: Disk;
  /** Absent while it is down: its port may be somebody else's then. */
  process?: Awaited<ReturnType<typeof launch>>;
  /** What its ended processes have logged. */
  log = "";
  #options: ServiceOptions;

  constructor(readonly name: string, options: ServiceOptions) {
    this.disk = options.disk;
    this.#options = options;
  }

  /** Starts it. While its disk is full it may refuse, and is tried again. */
  async start() {
    const { args, moved } = this.#options;
    while (!this.process) {
      const started = performance.now();
      try {
        this.process = await launch(args);
      } catch (error) {
        if (this.disk.lastFull < started) throw error;
        this.#fail("start on a full disk", { message: messageOf(error), expected: true });
        await pause(500);
      }
    }
    const { process } = this;
    moved?.(process.url);
    process.exited.then(({ stderr }) => {
      this.log += stderr;
      if (this.process !== process) return;
      this.#forget();
      this.#fail("crash", { message: stderr.slice(-2_000), expected: false });
    });
  }

  async kill() {
    const { process } = this;
    this.#forget();
    await process?.stop("SIGKILL");
  }

  [Symbol.asyncDispose]() {
    return this.kill();
  }

  #forget() {
    this.process = undefined;
    this.#options.moved?.();
  }

  #fail(cause: string, outcome: { message: string; expected: boolean }) {
    this.#options.history.record({ kind: "failure", via: this.name, at: performance.now(), cause, ...outcome });
  }
}

export type ProxyService = Service & { relay: Relay; data: string };
export type Deployment = Awaited<ReturnType<typeof deploy>>;

/** Starts a server, and one proxy of each mode behind a link of its own. */
export async function deploy(history: History) {
  await using stack = new AsyncDisposableStack();
  const directory = stack.use(scratch());
  const relays: Relay[] = [];
  const disk = stack.use(await Disk.mount(directory.join("server"), 256 * MiB));
  const root = join(disk.path, "root");
  await Deno.mkdir(root);
  const server = stack.use(
    new Service("server", {
      ...{ disk, history },
      args: ["server", "--root", root, "--lease", `${LEASE}ms`, "--ttr", `${TTR}ms`, "--history-size", "128MiB"],
      moved(url) {
        for (const relay of relays) {
          relay.refusing = !url;
          if (url) relay.retarget(url);
        }
      },
    }),
  );
  await server.start();
  const proxies: ProxyService[] = [];
  for (const [name, flags] of Object.entries(PROXY_FLAGS)) {
    const relay = stack.use(await Relay.start(server.process!.url, { roundTrip: 10 }));
    const disk = stack.use(await Disk.mount(directory.join(name), 4 * CACHE_SIZE));
    const cache = join(disk.path, "cache");
    const sizes = ["--cache-size", `${CACHE_SIZE}`, "--timeout", `${TIMEOUT}ms`];
    const args = ["proxy", "--server", relay.url, "--cache-dir", cache, ...sizes, ...flags];
    const proxy = stack.use(new Service(name, { disk, args, history }));
    relays.push(relay);
    proxies.push(Object.assign(proxy, { relay, data: join(cache, "data") }));
  }
  await Promise.all(proxies.map((proxy) => proxy.start()));
  const resources = stack.move();
  return { server, proxies, root, directory, [Symbol.asyncDispose]: () => resources.disposeAsync() };
}
