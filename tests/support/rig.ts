import { join } from "node:path";
import { startProxy } from "../../proxy/start.ts";
import { startServer } from "../../server/start.ts";
import { type LinkShape, Relay } from "./relay.ts";
import { RpcClient } from "./rpc_client.ts";
import { scratch } from "./scratch.ts";

type ServerOptions = Partial<Parameters<typeof startServer>[0]>;
type ProxyOptions = Partial<Parameters<typeof startProxy>[0]>;

export const MODES = ["check", "push", "pull"] as const;

/** A server on a scratch root, and any number of proxies, each behind a relay of its own. All in this process. */
export class Rig implements AsyncDisposable {
  readonly root: string;
  server!: Awaited<ReturnType<typeof startServer>>;
  #scratch = scratch();
  #options: ServerOptions;
  #proxies: RigProxy[] = [];

  private constructor(options: ServerOptions) {
    this.#options = options;
    this.root = this.#scratch.join("root");
    Deno.mkdirSync(this.root);
  }

  static async start(options: ServerOptions = {}) {
    const rig = new Rig(options);
    await rig.startServer();
    return rig;
  }

  /** A path on the host, in the served directory. */
  inRoot(path: string) {
    return join(this.root, path);
  }

  /** Starts the server again after `stopServer`. It gets a new port, and the relays follow it. */
  async startServer(options: ServerOptions = {}) {
    const settings = { ...this.#options, ...options };
    this.server = await startServer({ ...settings.store ? {} : { root: this.root }, ...settings });
    for (const { relay } of this.#proxies) {
      relay.retarget(this.server.url);
      relay.refusing = false;
    }
  }

  async stopServer() {
    // Its port may be another test's in a moment.
    for (const { relay } of this.#proxies) relay.refusing = true;
    await this.server.close();
  }

  async restartServer(options: ServerOptions = {}) {
    await this.stopServer();
    await this.startServer(options);
  }

  async proxy({ link, ...options }: ProxyOptions & { link?: LinkShape } = {}) {
    const cacheDir = this.#scratch.join(`cache-${this.#proxies.length}-${crypto.randomUUID()}`);
    const proxy = new RigProxy(await Relay.start(this.server.url, link), { cacheDir, ...options });
    this.#proxies.push(proxy);
    await proxy.start();
    return proxy;
  }

  /** A client of a new proxy. */
  async client(options: ProxyOptions & { link?: LinkShape } = {}) {
    return await (await this.proxy(options)).client();
  }

  async [Symbol.asyncDispose]() {
    await Promise.all(this.#proxies.map(async (proxy) => {
      await proxy.stop();
      await proxy.relay[Symbol.asyncDispose]();
    }));
    await this.server.close();
    this.#scratch[Symbol.dispose]();
  }
}

export class RigProxy {
  readonly cacheDir: string;
  #options: ProxyOptions;
  #running!: Awaited<ReturnType<typeof startProxy>>;
  #clients: RpcClient[] = [];

  constructor(readonly relay: Relay, options: ProxyOptions & { cacheDir: string }) {
    this.#options = options;
    this.cacheDir = options.cacheDir;
  }

  get url() {
    return this.#running.url;
  }

  async start(options: ProxyOptions = {}) {
    this.#running = await startProxy({ server: this.relay.url, cacheDir: this.cacheDir, ...this.#options, ...options });
  }

  async stop() {
    for (const client of this.#clients.splice(0)) client[Symbol.dispose]();
    await this.#running?.close();
  }

  /** Stops it and starts it on the same cache, and returns a new client. */
  async restart(options: ProxyOptions = {}) {
    await this.stop();
    await this.start(options);
    return await this.client();
  }

  async client(token?: string) {
    const client = await RpcClient.connect(this.url, token);
    this.#clients.push(client);
    return client;
  }

  /** What the files under the cache's `data/` add up to. The proxy is in this process, so it stands still meanwhile. */
  diskUsage() {
    const data = join(this.cacheDir, "data");
    return [...Deno.readDirSync(data)].reduce((sum, { name }) => sum + Deno.lstatSync(join(data, name)).size, 0);
  }
}
