import { join } from "node:path";
import { MiB } from "../../protocol/limits.ts";
import { randomBytes } from "../support/data.ts";
import { launch } from "../support/process.ts";
import { type LinkShape, Relay } from "../support/relay.ts";
import { RpcClient } from "../support/rpc_client.ts";
import { scratch } from "../support/scratch.ts";

/** A server and its proxies as real processes, for a benchmark. */
export class Site implements AsyncDisposable {
  server!: Awaited<ReturnType<typeof launch>>;
  #resources = new AsyncDisposableStack();
  readonly scratch = this.#resources.use(scratch());
  readonly root = this.scratch.join("root");

  /** `plant` fills the root before the server sees it. */
  static async start(plant?: (root: string) => Promise<unknown>) {
    const site = new Site();
    await Deno.mkdir(site.root);
    await plant?.(site.root);
    site.server = site.#resources.use(await launch(["server", "--root", site.root]));
    return site;
  }

  /** A connected proxy and a client of it. With `link`, it reaches the server through a relay of that shape. */
  async proxy({ link, flags = [] }: { link?: LinkShape; flags?: string[] } = {}) {
    const relay = link && this.#resources.use(await Relay.start(this.server.url, link));
    const cache = this.scratch.join(crypto.randomUUID());
    const process = this.#resources.use(
      await launch(["proxy", "--server", (relay ?? this.server).url, "--cache-dir", cache, ...flags]),
    );
    const connect = async () => this.#resources.use(await RpcClient.connect(process.url));
    const client = await connect();
    await client.call("stat", { path: "" });
    return { process, relay: relay!, client, connect };
  }

  [Symbol.asyncDispose]() {
    return this.#resources.disposeAsync();
  }
}

/** Writes a file of incompressible bytes, and flushes it so that the disk is quiet afterwards. */
export async function plantFile(directory: string, name: string, size: number) {
  using file = await Deno.create(join(directory, name));
  for (let offset = 0; offset < size; offset += 16 * MiB) {
    const bytes = randomBytes(Math.min(16 * MiB, size - offset), `${name}${offset}`);
    for (let written = 0; written < bytes.length;) written += await file.write(bytes.subarray(written));
  }
  await file.sync();
}
