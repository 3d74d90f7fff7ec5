import { join } from "node:path";
import { LarderError } from "./errors.ts";

/**
 * Claims `directory` for this process, through a file named `lock` in it. The system frees the lock when the process
 * ends, however it ends. `name` says in the error what is in use: `the cache`.
 */
export async function lockDirectory(directory: string, name: string): Promise<Disposable> {
  const file = await Deno.open(join(directory, "lock"), { create: true, write: true, mode: 0o600 });
  if (await file.tryLock(true)) return file;
  file.close();
  throw new LarderError("EBUSY", `${name} is in use by another Larder process`);
}
