// deno task bench [PART…]. Each part starts its own servers, and prints its figures beside their targets.
import { cpus, loadavg, release } from "node:os";
import { benchFreshness } from "./freshness.ts";
import { benchLoopback } from "./loopback.ts";
import { benchMesh } from "./mesh.ts";
import { benchMount } from "./mount.ts";
import { benchScale } from "./scale.ts";
import { benchSlowLink } from "./slow_link.ts";

const PARTS = new Map([
  ["link", benchSlowLink],
  ["loopback", benchLoopback],
  ["freshness", benchFreshness],
  ["mesh", benchMesh],
  ["scale", benchScale],
  ["mount", benchMount],
]);

const names = Deno.args.length > 0 ? Deno.args : [...PARTS.keys()];
const unknown = names.find((name) => !PARTS.has(name));
if (unknown !== undefined) {
  console.error(`there is no benchmark named ${JSON.stringify(unknown)}; choose from ${[...PARTS.keys()].join(", ")}`);
  Deno.exit(2);
}

const machine = `${cpus().length} × ${cpus()[0].model}, ${Deno.build.os} ${release()}, Deno ${Deno.version.deno}`;
console.log(`${machine}; load ${loadavg()[0].toFixed(1)}`);
for (const name of names) await PARTS.get(name)!();
