import { test } from "../support/test.ts";
import { type ModelOptions, runModel } from "./model.ts";

const FAST = { prefetch: true, binaryFrames: true };

const SETUPS: Record<string, ModelOptions> = {
  "check mode": { mode: "check" },
  "push mode": { mode: "push" },
  "pull mode with a time-to-refresh of 0": { mode: "pull" },
  "one pull proxy that never checks, and so must see its own writes": {
    mode: "pull",
    proxies: 1,
    proxy: { ttr: "never" },
  },
  "check mode with prefetch and binary frames": { mode: "check", proxy: FAST },
  "push mode with prefetch and binary frames": { mode: "push", proxies: 3, proxy: FAST },
  "one pull proxy with prefetch and binary frames": { mode: "pull", proxies: 1, proxy: { ...FAST, ttr: "never" } },
};

// For a longer search: MODEL_SEED=100 MODEL_RUNS=500 deno test -A tests/model
Object.entries(SETUPS).forEach(([name, options], index) => {
  test(`the model agrees with ${name}`, () =>
    runModel({
      ...options,
      seed: Number(Deno.env.get("MODEL_SEED") ?? 1) + index,
      runs: Number(Deno.env.get("MODEL_RUNS") ?? 4),
    }));
});
