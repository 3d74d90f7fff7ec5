import { randomBytes } from "node:crypto";
import { access, constants } from "node:fs/promises";
import { basename, delimiter, dirname, join, resolve } from "node:path";
import { errnoOf, LarderError, toLarderError } from "../../../protocol/errors.ts";
import type { Log } from "../../../protocol/log.ts";
import { addressOf, checked, libc } from "./libc.ts";
import { topMounts } from "./mount_table.ts";

const SUBTYPE = "larder";
const MOUNT_OPTIONS = `subtype=${SUBTYPE},default_permissions,noatime`;
const AF_UNIX = 1;
const SOCK_STREAM = 1;
const MSG_DONTWAIT = 0x40;
const MSG_CMSG_CLOEXEC = 0x40000000;
const INSTALL = "install FUSE 3 (the package fuse3 on Debian, Ubuntu, Fedora and Arch)";

/** A mount that the kernel has made. */
export interface KernelMount {
  /** The open `/dev/fuse`. */
  fd: number;
  /** Takes it out of the directory tree, if it is still there. */
  detach(): Promise<void>;
}

/** Checks that `directory` can be mounted on, clears what a crash left there, and returns its real path. */
export async function prepareMountPoint(directory: string, log: Log): Promise<string> {
  if (Deno.build.os !== "linux") throw new LarderError("ENOTSUP", "mounting needs Linux");
  try {
    const path = await resolveWithoutEntering(resolve(directory));
    if ((await topMounts()).some((mount) => mount.path === path && mount.type === `fuse.${SUBTYPE}`)) {
      if (await isServed(path)) throw new LarderError("EBUSY", "another Larder process has it mounted");
      await unmount(await findFusermount(), path);
      log("info", "cleared a mount that a crash left behind", { directory: path });
    }
    if (!(await Deno.stat(path)).isDirectory) throw new LarderError("ENOTDIR");
    return path;
  } catch (error) {
    if (errnoOf(error) === "ENOENT") throw new LarderError("ENOENT", "no such directory; create it first");
    throw toLarderError(error);
  }
}

/** Mounts through the set-uid `fusermount3`, which hands back the open `/dev/fuse` over a socket. */
export async function mountDevice(path: string): Promise<KernelMount> {
  await checkDevice();
  const program = await findFusermount();
  // A path doesn't identify a mount: it may be renamed, or be given to another mount while this one is still in use.
  const source = `larder:${randomBytes(4).toString("hex")}`;
  const detach = async (): Promise<void> => {
    const own = (await topMounts()).find((mount) => mount.source === source);
    if (own) await unmount(program, own.path);
  };
  const sockets = new Int32Array(2);
  checked("socketpair", libc().socketpair(AF_UNIX, SOCK_STREAM, 0, sockets));
  try {
    await run(program, ["-o", `fsname=${source},${MOUNT_OPTIONS}`, "--", path], { _FUSE_COMMFD: String(sockets[1]) });
    return { fd: receiveDescriptor(sockets[0]), detach };
  } finally {
    for (const socket of sockets) libc().close(socket);
  }
}

/** Takes the mount out of the directory tree at once, even while programs still use it. */
async function unmount(program: string, path: string): Promise<void> {
  await run(program, ["-u", "-z", "--", path]);
}

/** Call it before mounting. PATH may lead into the mount, and starting a program searches it on the serving thread. */
async function findFusermount(): Promise<string> {
  for (const directory of (Deno.env.get("PATH") ?? "").split(delimiter).filter(Boolean)) {
    const program = resolve(directory, "fusermount3");
    if (await access(program, constants.X_OK).then(() => true, () => false)) return program;
  }
  throw new LarderError("ENOTSUP", `fusermount3 was not found; ${INSTALL}`);
}

async function run(program: string, args: string[], env: Record<string, string> = {}): Promise<void> {
  const output = await new Deno.Command(program, { args, env, cwd: "/", stdin: "null" }).output();
  if (!output.success) {
    throw new LarderError("EIO", new TextDecoder().decode(output.stderr).trim() || "fusermount3 failed");
  }
}

async function checkDevice(): Promise<void> {
  try {
    await Deno.stat("/dev/fuse");
  } catch (cause) {
    const advice = `${INSTALL} and run "modprobe fuse", or start the container with --device /dev/fuse`;
    throw new LarderError("ENOTSUP", `/dev/fuse is missing; ${advice}`, { cause });
  }
}

function receiveDescriptor(socket: number): number {
  // One buffer holds all that points into it: a `msghdr`, its `iovec`, one byte of data, and a `cmsghdr` with its payload.
  const [vector, data, control, payload] = [7, 9, 10, 12];
  const words = new BigUint64Array(payload + 1);
  const at = (word: number): bigint => addressOf(words) + BigInt(8 * word);
  words.set([0n, 0n, at(vector), 1n, at(control), 24n, 0n, at(data), 1n]);
  checked("recvmsg", libc().recvmsg(socket, words, MSG_DONTWAIT | MSG_CMSG_CLOEXEC));
  if (words[control] === 0n) throw new LarderError("EIO", "fusermount3 passed no descriptor");
  return Number(BigInt.asIntN(32, words[payload]));
}

/** `realPath` would fail on the root of a dead mount. */
async function resolveWithoutEntering(path: string): Promise<string> {
  const real = join(await Deno.realPath(dirname(path)), basename(path));
  const target = await Deno.readLink(real).catch(() => undefined);
  if (target === undefined) return real;
  await Deno.stat(real).catch((error) => errnoOf(error) === "ELOOP" ? Promise.reject(error) : undefined);
  return await resolveWithoutEntering(resolve(dirname(real), target));
}

/** Opening a directory always reaches the mount's process, where `stat` might be answered from the kernel's cache. */
async function isServed(path: string): Promise<boolean> {
  try {
    (await Deno.open(path)).close();
    return true;
  } catch (error) {
    return !(error instanceof Deno.errors.NotConnected);
  }
}
