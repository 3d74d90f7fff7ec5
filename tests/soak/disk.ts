import { join } from "node:path";
import { errnoOf } from "../../protocol/errors.ts";
import { MiB } from "../../protocol/limits.ts";
import { decode } from "../support/data.ts";

/** A small file system of its own, which can really be filled. */
export class Disk implements AsyncDisposable {
  /** When it was last full, by `performance.now()`. Infinite while it is. */
  lastFull = -Infinity;

  private constructor(readonly path: string) {}

  static async mount(path: string, size: number) {
    await Deno.mkdir(path);
    await system("mount", ["-t", "tmpfs", "-o", `size=${size}`, "tmpfs", path]);
    return new Disk(path);
  }

  /** Takes all the space that is free. Called again, it takes what has been freed since. */
  fill() {
    this.lastFull = Infinity;
    using ballast = Deno.openSync(this.#ballast, { create: true, append: true });
    const zeros = new Uint8Array(MiB);
    try {
      for (;;) ballast.writeSync(zeros);
    } catch (error) {
      if (errnoOf(error) !== "ENOSPC") throw error;
    }
  }

  free() {
    Deno.removeSync(this.#ballast);
    this.lastFull = performance.now();
  }

  [Symbol.asyncDispose]() {
    return system("umount", [this.path]);
  }

  get #ballast() {
    return join(this.path, "ballast");
  }
}

export async function system(program: string, args: string[]) {
  const { success, stderr } = await new Deno.Command(program, { args }).output();
  if (!success) throw new Error(`${program} failed: ${decode(stderr)}`);
}
