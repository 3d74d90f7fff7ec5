import { join } from "node:path";
import { pause } from "../../protocol/clock.ts";
import { dial } from "../../protocol/rpc/dial.ts";
import { RpcClient } from "../support/rpc_client.ts";
import type { Run } from "./actor.ts";
import { CACHE_SIZE } from "./deployment.ts";
import { system } from "./disk.ts";

/** Faults that break a promise from outside the product, to show that the checker notices. */
export const PLANTS: Record<string, (run: Run) => Promise<void>> = {
  /** The server's disk goes back in time, as one does that lies about its flushes. */
  async lost({ deployment: { server, root, directory }, history, signal }) {
    const snapshot = directory.join("snapshot");
    await server.kill();
    await system("cp", ["-a", root, snapshot]);
    await server.start();
    const before = history.events.length;
    const closes = () => history.events.slice(before).filter((event) => event.kind === "write" && event.version);
    while (closes().length < 50 && !signal.aborted) await pause(100);
    await server.kill();
    await Deno.remove(root, { recursive: true });
    await system("cp", ["-a", snapshot, root]);
    await server.start();
  },

  /** The push proxy is told never to check again. */
  async stale({ deployment: { proxies: [push] } }) {
    using client = await RpcClient.connect(push.process!.url);
    await client.call("settings", { mode: "pull", ttr: "never" });
  },

  /** A cache's disk rots. */
  async torn({ deployment: { proxies: [{ data }] }, signal }) {
    for (let round = 0; round < 10; round++) {
      await pause(500, signal);
      for (const { name } of Deno.readDirSync(data)) {
        // The proxy may have deleted it.
        await Deno.open(join(data, name), { write: true }).then((file) => {
          using _closed = file;
          file.writeSync(new Uint8Array(8));
        }, () => {});
      }
    }
  },

  /** Another program puts a file into a cache. */
  async overrun({ deployment: { proxies: [{ data }] } }) {
    await Deno.writeFile(join(data, "intruder"), new Uint8Array(CACHE_SIZE));
  },

  /** The server is left with connections that nobody will close. */
  async leak({ deployment: { server } }) {
    for (let count = 0; count < 10; count++) await dial(server.process!.url, {});
  },
};
