import type { Command } from "commander";
import { PROXY_PORT } from "../protocol/address.ts";
import { errnoOf, LarderError } from "../protocol/errors.ts";
import type { Listener } from "../protocol/rpc/listener.ts";
import { addFlags } from "./flags/flag.ts";
import { type ListenFlags, listenFlags, listenOptionsOf } from "./flags/listen_flags.ts";
import { type LogFlags, logFlags, logOf } from "./flags/log_flags.ts";
import { type MeshFlags, meshFlags, meshOptionsOf } from "./flags/mesh_flags.ts";
import {
  type CacheFlags,
  cacheFlags,
  cacheOptionsOf,
  type UpstreamFlags,
  upstreamFlags,
  upstreamOptionsOf,
} from "./flags/proxy_flags.ts";
import { liesWithin } from "./local_paths.ts";
import { printable } from "./logger.ts";
import { runService } from "./service.ts";

type MountFlags = UpstreamFlags & CacheFlags & MeshFlags & ListenFlags & LogFlags;

export function addMount(program: Command): void {
  addFlags(
    program.command("mount").description("run a proxy that is also a file system, on Linux with FUSE")
      .argument("<dir>", "the directory to mount on"),
    upstreamFlags(),
    cacheFlags({ cacheDir: "./larder-mount-cache", mode: "push", prefetch: true }),
    meshFlags(),
    listenFlags(PROXY_PORT),
    logFlags(),
  ).action(run);
}

async function run(directory: string, flags: MountFlags, command: Command): Promise<void> {
  const log = logOf(flags);
  const door = listenOptionsOf(flags);
  const listen = { ...door, ...meshOptionsOf(flags, door), log };
  const options = { ...upstreamOptionsOf(flags), ...cacheOptionsOf(flags), log };
  refuseCacheInside(directory, flags.cacheDir);
  await runService(async () => {
    const [{ Proxy }, { listenProxy }, { mount }] = await Promise.all([
      import("../proxy/proxy.ts"),
      import("../proxy/start.ts"),
      import("../proxy/mount/mount.ts"),
    ]);
    await using starting = new AsyncDisposableStack();
    const proxy = starting.adopt(await Proxy.open(options), (proxy) => proxy.close());
    let listener: Listener;
    try {
      listener = listenProxy(proxy, listen);
    } catch (error) {
      // The port is a side door, for the REPL. A second mount should not need a flag to get one.
      if (errnoOf(error) !== "EBUSY" || command.getOptionValueSource("port") !== "default") throw error;
      listener = listenProxy(proxy, { ...listen, port: 0 });
    }
    starting.defer(() => listener.close());
    const { unmounted } = starting.use(await mount(proxy, directory, { log }));
    const running = starting.move();
    const ready = `larder mounted on ${printable(directory)}, listening on ${listener.url}`;
    return { ready, ended: unmounted, close: () => running.disposeAsync() };
  }, log);
}

/** The mount would cover its own cache, and then wait for itself. */
function refuseCacheInside(directory: string, cacheDir: string): void {
  if (!liesWithin(cacheDir, directory)) return;
  throw new LarderError("EINVAL", `the cache, ${cacheDir}, lies inside ${directory}; choose another --cache-dir`);
}
