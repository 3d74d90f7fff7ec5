import type { LinkShape } from "../support/relay.ts";
import { Relay } from "../support/relay.ts";
import { Rig } from "../support/rig.ts";
import type { RpcClient } from "../support/rpc_client.ts";

type ProxyOptions = NonNullable<Parameters<Rig["proxy"]>[0]>;

/** A server, and proxies in a line that all reach it through one link. */
export class Office implements AsyncDisposable {
  readonly urls: string[] = [];
  readonly clients: RpcClient[] = [];

  private constructor(readonly rig: Rig, readonly link: Relay) {}

  static async start(count: number, { link, ...options }: ProxyOptions & { link?: LinkShape } = {}) {
    const rig = await Rig.start();
    const office = new Office(rig, await Relay.start(rig.server.url, link));
    for (let index = 0; index < count; index++) await office.add(options);
    return office;
  }

  /** Adds a proxy at the end of the line, and resolves once it has tried its links. */
  async add(options: ProxyOptions = {}) {
    const proxy = await this.rig.proxy({ server: this.link.url, peers: this.urls.slice(-1), ...options });
    const client = await proxy.client();
    await Promise.all([client.call("find", { pattern: "nothing", ttl: 0 }), client.call("settings", {})]);
    this.urls.push(proxy.url);
    this.clients.push(client);
    return client;
  }

  /** How many times `size` bytes come down the link while `work` runs. */
  async copiesDuring(size: number, work: () => Promise<unknown>) {
    return (await this.link.count(work)).down / size;
  }

  async [Symbol.asyncDispose]() {
    await this.rig[Symbol.asyncDispose]();
    await this.link[Symbol.asyncDispose]();
  }
}
