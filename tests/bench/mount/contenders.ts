import { until } from "../../support/expect.ts";
import { launch, Process } from "../../support/process.ts";
import { REFERENCE_LINK, Relay } from "../../support/relay.ts";
import { isMounted, quoted, sh } from "../../system/mount/site.ts";

const SFTP_SERVERS = ["/usr/lib/openssh/sftp-server", "/usr/libexec/openssh/sftp-server", "/usr/lib/ssh/sftp-server"];

interface Stage {
  /** The directory to serve, the one to mount it on, and one for a cache. */
  root: string;
  mount: string;
  cache: string;
  /** Takes all that must be stopped afterwards. */
  resources: AsyncDisposableStack;
}

/** Each serves `root` on loopback and mounts it through the reference link. Larder returns its proxy's address. */
export const CONTENDERS = {
  async Larder(stage: Stage) {
    const server = stage.resources.use(await launch(["server", "--root", stage.root]));
    const { url } = await relayTo(server.url, stage);
    const proxy = stage.resources.use(
      await launch(["mount", stage.mount, "--server", url, "--cache-dir", stage.cache]),
    );
    await mounted(stage);
    return proxy.url;
  },

  async rclone(stage: Stage) {
    const program = ["rclone", "--config", "/dev/null", "--cache-dir", stage.cache];
    const server = stage.resources.use(
      new Process(["serve", "webdav", stage.root, "--addr", "127.0.0.1:0"], { program }),
    );
    const [url] = await server.printed(/http:\/\/127\.0\.0\.1:\d+/, "stderr");
    const { port } = await relayTo(url, stage);
    // By default it would wait five seconds before each upload.
    const flags = ["--vfs-cache-mode", "full", "--vfs-write-back", "0s", "--webdav-url", `http://127.0.0.1:${port}`];
    stage.resources.use(new Process(["mount", ":webdav:", stage.mount, ...flags], { program }));
    await mounted(stage);
    return undefined;
  },

  async sshfs(stage: Stage) {
    const { port } = await relayTo(serveSftp(stage), stage);
    // Without auto_cache it would drop a file's pages at every open.
    const args = ["-f", "-o", `auto_cache,directport=${port}`, `127.0.0.1:${stage.root}`, stage.mount];
    stage.resources.use(new Process(args, { program: ["sshfs"] }));
    await mounted(stage);
    return undefined;
  },
};

export type Contender = keyof typeof CONTENDERS;

async function relayTo(target: string | number, { resources }: Stage) {
  return resources.use(await Relay.start(target, REFERENCE_LINK));
}

async function mounted({ mount, resources }: Stage) {
  await until(`${mount} is mounted`, () => isMounted(mount));
  resources.defer(async () => void await sh(`fusermount3 -uz ${quoted(mount)}`));
}

/** Serves one connection with OpenSSH's SFTP server, without SSH, and returns the port. */
function serveSftp({ resources }: Stage): number {
  const find = `for path in ${SFTP_SERVERS.join(" ")}; do [ -x $path ] && exec $path; done; echo no sftp-server >&2`;
  const server = new Deno.Command("sh", { args: ["-c", find], stdin: "piped", stdout: "piped" }).spawn();
  resources.use(server);
  const listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  listener.accept().then((connection) => {
    listener.close();
    connection.setNoDelay(true);
    return Promise.all([connection.readable.pipeTo(server.stdin), server.stdout.pipeTo(connection.writable)]);
  }).catch(() => {/* The connection breaks when sshfs is stopped. */});
  return listener.addr.port;
}
