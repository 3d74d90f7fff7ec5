import { join } from "node:path";

/** A temporary directory that is deleted when it goes out of scope. */
export function scratch() {
  const path = Deno.realPathSync(Deno.makeTempDirSync({ prefix: "larder-test-" }));
  return {
    path,
    join: (...names: string[]) => join(path, ...names),
    [Symbol.dispose]: () => removeTree(path),
  };
}

/** A test may leave a directory whose mode shuts out its owner, which stops anyone but root from deleting it. */
function removeTree(path: string) {
  try {
    Deno.removeSync(path, { recursive: true });
  } catch (error) {
    if (!(error instanceof Deno.errors.PermissionDenied)) throw error;
    openUp(path);
    Deno.removeSync(path, { recursive: true });
  }
}

function openUp(directory: string) {
  Deno.chmodSync(directory, 0o700);
  for (const { name, isDirectory } of Deno.readDirSync(directory)) if (isDirectory) openUp(join(directory, name));
}
