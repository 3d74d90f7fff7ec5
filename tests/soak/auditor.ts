import { createHash } from "node:crypto";
import { pause } from "../../protocol/clock.ts";
import { LIMITS } from "../../protocol/limits.ts";
import { unpack } from "../../protocol/packing.ts";
import type { Connection } from "../../protocol/rpc/connection.ts";
import { SERVER_METHODS } from "../../protocol/server_methods.ts";
import { randomInts } from "../support/data.ts";
import { Actor, type Run } from "./actor.ts";
import type { History } from "./history.ts";
import { FILES } from "./workload.ts";

const REST_MS = 25;

/** Asks the server itself, past every cache, what it has of each file in turn, until the time is up. */
export async function runAuditor({ deployment: { server }, history, seed, signal }: Run) {
  using actor = new Actor(server, history);
  const pick = randomInts(seed);
  for (let turn = 0; !signal.aborted; turn++) {
    await actor.attempt((connection) => audit(connection, FILES[turn % FILES.length].path, { history, pick }));
    await pause(REST_MS, signal);
  }
}

/** Audits the current version of every file. */
export async function auditAll({ deployment: { server }, history }: Run) {
  using actor = new Actor(server, history);
  await actor.insist(async (connection) => {
    for (const { path } of FILES) await audit(connection, path, { history, pick: () => 0 });
  });
}

/** Lists a file's versions, newest first, and reads the one that `pick` chooses. */
async function audit(
  connection: Connection,
  path: string,
  { history, pick }: { history: History; pick: (count: number) => number },
) {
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
  history.record({ kind: "read", via: "server", path, start, version, hash: hash.digest("hex"), isOld: true });
}
