// Deno.watchFs is no use on a tree that others write to. It opens every path that an event names, so one FIFO stops
// it, and then the process, for good. And it compares each event with each watched path, at system calls apiece.
const LIBC = {
  inotify_init1: { parameters: ["i32"], result: "i32" },
  inotify_add_watch: { parameters: ["i32", "buffer", "u32"], result: "i32" },
  inotify_rm_watch: { parameters: ["i32", "i32"], result: "i32" },
  read: { parameters: ["i32", "buffer", "usize"], result: "isize" },
  close: { parameters: ["i32"], result: "i32" },
} as const;

const [IN_NONBLOCK, IN_CLOEXEC] = [0o4000, 0o2000000];
const [IN_MODIFY, IN_ATTRIB, IN_CLOSE_WRITE] = [0x2, 0x4, 0x8];
const [IN_MOVED_FROM, IN_MOVED_TO, IN_CREATE, IN_DELETE, IN_MOVE_SELF] = [0x40, 0x80, 0x100, 0x200, 0x800];
const [IN_Q_OVERFLOW, IN_IGNORED] = [0x4000, 0x8000];
const [IN_ONLYDIR, IN_DONT_FOLLOW, IN_EXCL_UNLINK] = [0x1000000, 0x2000000, 0x4000000];
const MASK = IN_MODIFY | IN_ATTRIB | IN_CLOSE_WRITE | IN_MOVED_FROM | IN_MOVED_TO | IN_CREATE | IN_DELETE |
  IN_MOVE_SELF | IN_ONLYDIR | IN_DONT_FOLLOW | IN_EXCL_UNLINK;
const HEADER_BYTES = 16;

export interface InotifyEvent {
  watch: number;
  /** Empty for the watched directory itself. */
  name: string;
  /** `written`: closed after writing. `lost`: the directory has moved or gone. `overflow`: events were dropped. */
  kind: "changed" | "written" | "lost" | "overflow";
}

/** Linux's events for single directories. */
export class Inotify implements Disposable {
  #libc: Deno.DynamicLibrary<typeof LIBC>;
  #fd: number;
  #buffer = new Uint8Array(64 * 1024);
  #decoder = new TextDecoder("utf-8", { ignoreBOM: true });

  /** Throws an error that says why, where there are no such events to be had. */
  constructor() {
    if (Deno.build.os !== "linux") throw new Error("events are used only on Linux");
    if (Deno.permissions.querySync({ name: "ffi" }).state !== "granted") throw new Error("events need --allow-ffi");
    this.#libc = Deno.dlopen("libc.so.6", LIBC);
    this.#fd = this.#libc.symbols.inotify_init1(IN_NONBLOCK | IN_CLOEXEC);
    if (this.#fd >= 0) return;
    this.#libc.close();
    throw new Error("the system's limit on inotify instances is reached");
  }

  /** The watch's number, which is the same for the same directory. Nothing if the system refuses. */
  add(hostPath: string): number | undefined {
    const watch = this.#libc.symbols.inotify_add_watch(this.#fd, new TextEncoder().encode(`${hostPath}\0`), MASK);
    return watch < 0 ? undefined : watch;
  }

  remove(watch: number): void {
    this.#libc.symbols.inotify_rm_watch(this.#fd, watch);
  }

  /** Some of the events that are waiting. It never blocks. */
  take(): InotifyEvent[] {
    const buffer = this.#buffer;
    const filled = Number(this.#libc.symbols.read(this.#fd, buffer, BigInt(buffer.length)));
    const view = new DataView(buffer.buffer);
    const events: InotifyEvent[] = [];
    for (let at = 0; at < filled;) {
      const end = at + HEADER_BYTES + view.getUint32(at + 12, true);
      const [name] = this.#decoder.decode(buffer.subarray(at + HEADER_BYTES, end)).split("\0", 1);
      events.push({ watch: view.getInt32(at, true), name, kind: kindOf(view.getUint32(at + 4, true)) });
      at = end;
    }
    return events;
  }

  [Symbol.dispose](): void {
    this.#libc.symbols.close(this.#fd);
    this.#libc.close();
  }
}

function kindOf(mask: number): InotifyEvent["kind"] {
  if (mask & IN_Q_OVERFLOW) return "overflow";
  if (mask & (IN_IGNORED | IN_MOVE_SELF)) return "lost";
  return mask & IN_CLOSE_WRITE ? "written" : "changed";
}
