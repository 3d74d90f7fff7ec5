import { getSystemErrorName } from "node:util";
import { LarderError, messageOf } from "../../../protocol/errors.ts";

const SYMBOLS = {
  close: { parameters: ["i32"], result: "i32" },
  eventfd: { parameters: ["u32", "i32"], result: "i32" },
  eventfd_write: { parameters: ["i32", "u64"], result: "i32" },
  fcntl: { parameters: ["i32", "i32", "i32"], result: "i32" },
  poll: { parameters: ["buffer", "usize", "i32"], result: "i32", nonblocking: true },
  // No transfer comes near 2 GiB, so the low half of an `ssize_t` is all of it, and needs no BigInt.
  read: { parameters: ["i32", "buffer", "usize"], result: "i32" },
  recvmsg: { parameters: ["i32", "buffer", "i32"], result: "i32" },
  socketpair: { parameters: ["i32", "i32", "i32", "buffer"], result: "i32" },
  writev: { parameters: ["i32", "buffer", "i32"], result: "i32" },
  __errno_location: { parameters: [], result: "pointer" },
} as const;

type Libc = Deno.DynamicLibrary<typeof SYMBOLS>["symbols"] & {
  /** The error number of this thread's last failed call. */
  errno(): number;
};

let loaded: Libc | undefined;

/** The C library, loaded at first use so that importing the mount needs no permission. */
export function libc(): Libc {
  if (loaded) return loaded;
  try {
    const { symbols } = Deno.dlopen("libc.so.6", SYMBOLS);
    const errno = new Deno.UnsafePointerView(symbols.__errno_location()!);
    return loaded = { ...symbols, errno: () => errno.getInt32() };
  } catch (cause) {
    throw new LarderError("ENOTSUP", `cannot load the C library: ${messageOf(cause)}`, { cause });
  }
}

/** Returns a system call's result, or throws if that says it failed. */
export function checked(call: string, result: number): number {
  if (result >= 0) return result;
  throw new LarderError("EIO", `${call} failed with ${getSystemErrorName(-libc().errno())}`);
}

/** For a pointer inside a C structure. The caller keeps `view` alive until the call that uses it returns. */
export function addressOf(view: Uint8Array | BigUint64Array): bigint {
  return Deno.UnsafePointer.value(Deno.UnsafePointer.of(view as BufferSource));
}
