import { FULL_GRANT } from "../../protocol/access.ts";
import { errnoNumber, LarderError, messageOf, toLarderError } from "../../protocol/errors.ts";
import { type Log, silentLog } from "../../protocol/log.ts";
import type { Proxy } from "../proxy.ts";
import { AttributeRequests } from "./attribute_requests.ts";
import { DirectoryRequests } from "./directory_requests.ts";
import { Dispatcher, type Handlers } from "./dispatcher.ts";
import { FileRequests } from "./file_requests.ts";
import { Opcode } from "./kernel/constants.ts";
import { Device } from "./kernel/device.ts";
import { type KernelMount, mountDevice, prepareMountPoint } from "./kernel/fusermount.ts";
import { initReply, statfsReply } from "./kernel/replies.ts";
import { Request } from "./kernel/request.ts";
import { NameRequests } from "./name_requests.ts";
import { Sessions } from "./sessions.ts";
import { View } from "./view.ts";

/** A proxy that is mounted on a directory. */
interface Mount extends AsyncDisposable {
  /** Resolves when the mount is gone, whoever unmounted it, and every closed file has been dealt with. */
  readonly unmounted: Promise<void>;
  /** Unmounts. Files that programs still have open lose their unpublished writes. The proxy stays open. */
  close(): Promise<void>;
}

/** Serves `proxy` as a FUSE file system. This process must never touch `directory`: it would wait for itself. */
export async function mount(proxy: Proxy, directory: string, { log = silentLog }: { log?: Log } = {}): Promise<Mount> {
  try {
    const path = await prepareMountPoint(directory, log);
    const mounted = new FuseMount(proxy, { path, kernel: await mountDevice(path), log });
    await mounted.ready();
    return mounted;
  } catch (error) {
    throw toLarderError(error).during(`cannot mount ${directory}`);
  }
}

class FuseMount implements Mount {
  readonly unmounted: Promise<void>;
  readonly #proxy: Proxy;
  readonly #path: string;
  readonly #kernel: KernelMount;
  readonly #device: Device;
  readonly #log: Log;
  readonly #view: View;
  readonly #sessions: Sessions;
  readonly #files: FileRequests;
  readonly #greeted = Promise.withResolvers<void>();
  #detached?: Promise<void>;

  constructor(proxy: Proxy, { path, kernel, log }: { path: string; kernel: KernelMount; log: Log }) {
    this.#proxy = proxy;
    this.#path = path;
    this.#kernel = kernel;
    const device = this.#device = new Device(kernel.fd);
    this.#log = log;
    this.#view = new View(proxy.connect(FULL_GRANT), { mountPoint: path, device, coherence: proxy.coherence });
    this.#sessions = new Sessions(this.#view, log);
    this.#files = new FileRequests(this.#view, this.#sessions);
    this.unmounted = this.#serve();
  }

  async ready(): Promise<void> {
    try {
      await this.#greeted.promise;
    } catch (error) {
      await this.close();
      throw error;
    }
  }

  async close(): Promise<void> {
    await this.#detach();
    this.#device.stop();
    await this.unmounted;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #detach(): Promise<void> {
    return this.#detached ??= this.#kernel.detach().catch((error) =>
      this.#log("error", "could not unmount", { directory: this.#path, reason: messageOf(error) })
    );
  }

  async #serve(): Promise<void> {
    const { cache, files, nodes } = this.#view;
    using _changes = this.#proxy.coherence.subscribe((changes, by) => cache.invalidate(changes, { own: by === files }));
    const dispatcher = new Dispatcher(this.#handlers(), this.#log);
    const ending = await this.#device.serve((message) => dispatcher.dispatch(new Request(this.#device, message)));
    this.#greeted.reject(new LarderError("EIO", "the kernel closed the connection"));
    // `umount -f` ends the connection even if the mount is too busy to go.
    await this.#detach();
    await dispatcher.settled();
    this.#device.close();
    if (ending === "unmounted") await this.#files.releaseClosed();
    for (const { file, isUnlinked } of nodes.all()) {
      if (!file?.unpublished || file.failed || isUnlinked) continue;
      this.#log("warn", "a file was still open, and its last writes are dropped", { path: file.path });
    }
    await files.disconnect();
  }

  #handlers(): Handlers {
    const { nodes } = this.#view;
    const files = this.#files;
    const names = new NameRequests(this.#view, this.#sessions);
    const attributes = new AttributeRequests(this.#view, this.#sessions);
    const directories = new DirectoryRequests(this.#view);
    return {
      [Opcode.INIT]: (request) => this.#greet(request),
      [Opcode.STATFS]: (request) => this.#statfs(request),
      [Opcode.FORGET]: (request) => nodes.forget(request.node, request.i64()),
      [Opcode.BATCH_FORGET]: (request) => {
        const count = request.u32();
        request.skip(4);
        for (let index = 0; index < count; index++) nodes.forget(request.i64(), request.i64());
      },
      [Opcode.LOOKUP]: (request) => names.lookup(request),
      [Opcode.READLINK]: (request) => names.readlink(request),
      [Opcode.MKDIR]: (request) => names.mkdir(request),
      [Opcode.SYMLINK]: (request) => names.symlink(request),
      [Opcode.UNLINK]: (request) => names.unlink(request),
      [Opcode.RMDIR]: (request) => names.rmdir(request),
      [Opcode.RENAME]: (request) => names.rename(request, { hasFlags: false }),
      [Opcode.RENAME2]: (request) => names.rename(request, { hasFlags: true }),
      // What Linux says of any file system that has no hard links, and so what programs fall back on.
      [Opcode.LINK]: (request) => request.fail(errnoNumber("EPERM")),
      [Opcode.GETATTR]: (request) => attributes.get(request),
      [Opcode.SETATTR]: (request) => attributes.set(request),
      [Opcode.OPEN]: (request) => files.open(request),
      [Opcode.CREATE]: (request) => files.create(request),
      [Opcode.MKNOD]: (request) => files.mknod(request),
      [Opcode.READ]: (request) => files.read(request),
      [Opcode.WRITE]: (request) => files.write(request),
      [Opcode.FLUSH]: (request) => files.flush(request),
      [Opcode.FSYNC]: (request) => files.fsync(request),
      [Opcode.RELEASE]: (request) => files.release(request),
      [Opcode.OPENDIR]: (request) => directories.open(request),
      [Opcode.READDIR]: (request) => directories.read(request),
      [Opcode.RELEASEDIR]: (request) => directories.release(request),
    };
  }

  #greet(request: Request): void {
    try {
      request.reply(initReply(request));
      this.#view.cache.start();
      this.#greeted.resolve();
    } catch (error) {
      this.#greeted.reject(error);
      throw error;
    }
  }

  /** Copies give way to new files, so the whole cache is available even when it is full. */
  #statfs(request: Request): void {
    const { limit, used } = this.#proxy.stats().cache;
    request.reply(statfsReply({ total: limit, free: Math.max(0, limit - used), available: limit }));
  }
}
