import { join } from "node:path";

/** A temporary directory that is deleted when it goes out of scope. */
export function scratch() {
  const path = Deno.realPathSync(Deno.makeTempDirSync({ prefix: "larder-test-" }));
  return {
    path,
    join: (...names: string[]) => join(path, ...names),
    [Symbol.dispose]: () => Deno.removeSync(path, { recursive: true }),
  };
}
