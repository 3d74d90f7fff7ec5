import { gather } from "../../client/pipeline.ts";
import { CLIENT_METHODS, type ClientMethods, type ClientParams } from "../../protocol/client_methods.ts";
import { LIMITS } from "../../protocol/limits.ts";
import type { Connection } from "../../protocol/rpc/connection.ts";
import { dial } from "../../protocol/rpc/dial.ts";
import { decode, encode } from "./data.ts";

/** A client that speaks the proxy's methods as they are, with a few shorthands on top. */
export class RpcClient implements Disposable {
  constructor(readonly connection: Connection) {}

  static async connect(url: string, token?: string) {
    return new RpcClient(await dial(url, { token }));
  }

  call<K extends keyof ClientMethods>(method: K, params: ClientParams<K>) {
    return this.connection.remote(CLIENT_METHODS).call(method, params);
  }

  async open(path: string, mode: ClientParams<"open">["mode"] = "read", options: ClientParams<"open"> = {}) {
    return (await this.call("open", { path, mode, ...options })).fd;
  }

  /** Writes at the position. */
  async write(fd: number, content: string | Uint8Array) {
    const bytes = typeof content === "string" ? encode(content) : content;
    for (let at = 0; at < bytes.length; at += LIMITS.ioBytes) {
      await this.call("write", { fd, data: bytes.subarray(at, at + LIMITS.ioBytes) });
    }
  }

  /** Everything that a descriptor holds, leaving its position alone. */
  readAll(fd: number) {
    return gather(this.pieces(fd));
  }

  async *pieces(fd: number) {
    for (let offset = 0;; offset += LIMITS.ioBytes) {
      const { data } = await this.call("read", { fd, offset, length: LIMITS.ioBytes });
      yield data;
      if (data.length < LIMITS.ioBytes) return;
    }
  }

  /** Replaces a file, or creates it, in one version. */
  async put(path: string, content: string | Uint8Array) {
    const fd = await this.open(path, "create", { truncate: true, deferred: true });
    await this.write(fd, content);
    return await this.call("close", { fd });
  }

  async get(path: string, options: ClientParams<"open"> = {}) {
    const fd = await this.open(path, "read", options);
    try {
      return await this.readAll(fd);
    } finally {
      await this.call("close", { fd });
    }
  }

  async text(path: string, options: ClientParams<"open"> = {}) {
    return decode(await this.get(path, options));
  }

  /** How many calls the proxy makes to its server while `work` runs. */
  async requestsDuring(work: () => Promise<unknown>) {
    const before = (await this.call("stats", {})).requests;
    await work();
    return (await this.call("stats", {})).requests - before;
  }

  [Symbol.dispose]() {
    this.connection.close();
  }
}
