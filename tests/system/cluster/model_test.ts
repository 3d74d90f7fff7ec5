import { startServer } from "../../../server/start.ts";
import { runModel } from "../../model/model.ts";
import { MODES } from "../../support/rig.ts";
import { test } from "../../support/test.ts";
import { Cluster } from "./cluster.ts";

for (const [index, mode] of MODES.entries()) {
  test(`the model agrees with three servers of one cluster in ${mode} mode`, async () => {
    await using cluster = await Cluster.create();
    await using stack = new AsyncDisposableStack();
    const servers: string[] = [];
    while (servers.length < 3) servers.push(stack.use(await startServer(cluster.options)).url);
    await runModel({
      mode,
      servers,
      seed: Number(Deno.env.get("MODEL_SEED") ?? 1) + index,
      runs: Number(Deno.env.get("MODEL_RUNS") ?? 4),
    });
  });
}
