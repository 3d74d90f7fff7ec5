import type { Change } from "../../protocol/schemas.ts";
import { type DirectoryOptions, DirectoryStore } from "../../server/store/directory/directory_store.ts";
import { until } from "../support/expect.ts";
import { scratch } from "../support/scratch.ts";

/** A directory store on the root `root` of a scratch directory, with the outside changes that it reports. */
export async function site(options: DirectoryOptions = {}) {
  const outer = scratch();
  const root = outer.join("root");
  Deno.mkdirSync(root);
  const changes: Change[] = [];
  const start = async (options: DirectoryOptions) => {
    const store = await DirectoryStore.open(root, options);
    store.coordinator.listen((news) => Promise.resolve(void changes.push(...news)));
    return store;
  };
  return {
    outer,
    root,
    changes,
    store: await start(options),
    host: (path: string) => `${root}/${path}`,
    async stop() {
      await this.store[Symbol.asyncDispose]();
    },
    async restart(next = options) {
      await this.stop();
      this.store = await start(next);
    },
    /** Waits until a change to `path` is reported, and forgets those so far. */
    async reported(path: string) {
      const change = await until(`${path} is reported`, () => changes.find((change) => change.path === path));
      changes.length = 0;
      return change;
    },
    async [Symbol.asyncDispose]() {
      await this.stop();
      outer[Symbol.dispose]();
    },
  };
}

/** Rewrites a file in place so that its size and mtime give nothing away. */
export function rewriteUnseen(hostPath: string, bytes: Uint8Array) {
  const { mtime } = Deno.statSync(hostPath);
  using file = Deno.openSync(hostPath, { write: true });
  file.writeSync(bytes);
  file.utimeSync(mtime!, mtime!);
}

/** Waits until any further change to a file would give it another ctime. */
export async function ctimeHasPassed(hostPath: string) {
  await until("its ctime has passed", () => Date.now() > Deno.lstatSync(hostPath).ctime!.getTime() + 1_050);
}
