/** Linux's number for each error that Larder reports, and the reason given when no better one is known. */
const ERRNOS = {
  EPERM: [1, "not permitted"],
  ENOENT: [2, "no such file"],
  EIO: [5, "input/output error"],
  EBADF: [9, "bad descriptor"],
  EAGAIN: [11, "busy, try again"],
  EACCES: [13, "permission denied"],
  EBUSY: [16, "in use"],
  EEXIST: [17, "already exists"],
  EXDEV: [18, "on another file system"],
  ENOTDIR: [20, "not a directory"],
  EISDIR: [21, "is a directory"],
  EINVAL: [22, "invalid argument"],
  EMFILE: [24, "too many open files"],
  EFBIG: [27, "file too large"],
  ENOSPC: [28, "no space left"],
  EROFS: [30, "read-only"],
  ENAMETOOLONG: [36, "name too long"],
  ENOTEMPTY: [39, "directory not empty"],
  ELOOP: [40, "too many symbolic links"],
  EPROTO: [71, "protocol error"],
  ENODATA: [61, "no data"],
  EMSGSIZE: [90, "message too large"],
  ENOTSUP: [95, "not supported"],
  EHOSTUNREACH: [113, "the server is unreachable"],
  ESTALE: [116, "that version is gone"],
  ECANCELED: [125, "cancelled"],
} as const;

/** The name of a Linux error number, such as `ENOENT`. */
export type Errno = keyof typeof ERRNOS;

/** Errors of the host that Larder reports under another name. */
const ALIASES: Record<string, Errno> = { EDQUOT: "ENOSPC", ENFILE: "EMFILE" };

export function isErrno(name: unknown): name is Errno {
  return typeof name === "string" && Object.hasOwn(ERRNOS, name);
}

/** A failed operation. Its message never holds a path of the host, so it may be shown to any client. */
export class LarderError extends Error {
  override name = "LarderError";
  /** What went wrong, such as `ENOENT`. */
  readonly errno: Errno;
  /** The JSON-RPC code: the negative Linux error number, or one of the specification's for a protocol error. */
  readonly code: number;

  constructor(errno: Errno, message?: string, options: ErrorOptions & { code?: number } = {}) {
    super(message ?? ERRNOS[errno][1], options);
    this.errno = errno;
    this.code = options.code ?? -ERRNOS[errno][0];
  }

  /** The same error with the action in front: `open notes.txt: no such file`. */
  during(action: string): LarderError {
    return new LarderError(this.errno, `${action}: ${this.message}`, { code: this.code, cause: this.cause });
  }
}

/** The positive Linux number of an error. */
export function errnoNumber(errno: Errno): number {
  return ERRNOS[errno][0];
}

/** The error number that a thrown value carries, whether Larder, the operating system or SQLite raised it. */
export function errnoOf(error: unknown): Errno | undefined {
  if (error instanceof LarderError) return error.errno;
  if (typeof error !== "object" || error === null) return undefined;
  if (!("code" in error) || typeof error.code !== "string") return undefined;
  // An error from `exec`, and so from the end of a transaction, has SQLite's text but not its number.
  if (error.code === "ERR_SQLITE_ERROR" && messageOf(error) === "database or disk is full") return "ENOSPC";
  return isErrno(error.code) ? error.code : ALIASES[error.code];
}

/** Makes any thrown value safe to show. The host's message, which may name its paths, is kept only as the `cause`. */
export function toLarderError(error: unknown): LarderError {
  if (error instanceof LarderError) return error;
  return new LarderError(errnoOf(error) ?? "EIO", undefined, { cause: error });
}

/** The message of any thrown value, for a log or for the operator's own terminal. */
export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
