import { createHash } from "node:crypto";
import { pause } from "../../protocol/clock.ts";
import { LIMITS } from "../../protocol/limits.ts";
import { unpack } from "../../protocol/packing.ts";
import type { Connection } from "../../protocol/rpc/connection.ts";
import { SERVER_METHODS } from "../../protocol/server_methods.ts";
import { randomInts } from "../support/data.ts";
import { Actor, type Run } from "./actor.ts";
import { FILES } from "./workload.ts";

const REST_MS = 25;

/** Asks the server itself, past every cache, what it has of each file in turn, and of all once the time is up. */
export async function runAuditor({ deployment: { server }, history, seed, signal }: Run) {
  using actor = new Actor(server, history);
  const random = randomInts(seed);

  async function audit(connection: Connection, path: string, pick: (count: number) => number) {
    const { call } = connection.remote(SERVER_METHODS);
    const start = performance.now();
    const { versions } = await call("store.history", { path });
    history.record({ kind: "audit", path, start, versions: versions.map(({ version }) => version) });
    if (versions.length === 0) return;
    const { version, size } = versions[pick(versions.length)];
    const hash = createHash("sha256");
    for (let offset = 0; offset < size; offset += LIMITS.ioBytes) {
      hash.update(unpack(await call("store.read", { version, offset, length: LIMITS.ioBytes })));
    }
    history.record({ kind: "read", via: server.name, path, start, version, hash: hash.digest("hex"), isOld: true });
  }

  for (let turn = 0; !signal.aborted; turn++) {
    await actor.attempt((connection) => audit(connection, FILES[turn % FILES.length].path, random));
    await pause(REST_MS, signal);
  }
  await actor.insist(async (connection) => {
    for (const { path } of FILES) await audit(connection, path, () => 0);
  });
}
