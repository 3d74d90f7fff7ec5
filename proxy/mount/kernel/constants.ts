/** The numbers of Linux's FUSE protocol that Larder uses. */
export const Opcode = {
  LOOKUP: 1,
  FORGET: 2,
  GETATTR: 3,
  SETATTR: 4,
  READLINK: 5,
  SYMLINK: 6,
  MKNOD: 8,
  MKDIR: 9,
  UNLINK: 10,
  RMDIR: 11,
  RENAME: 12,
  LINK: 13,
  OPEN: 14,
  READ: 15,
  WRITE: 16,
  STATFS: 17,
  RELEASE: 18,
  FSYNC: 20,
  FLUSH: 25,
  INIT: 26,
  OPENDIR: 27,
  READDIR: 28,
  RELEASEDIR: 29,
  CREATE: 35,
  INTERRUPT: 36,
  BATCH_FORGET: 42,
  RENAME2: 45,
} as const;

export const Notification = { INVAL_INODE: 2, INC_EPOCH: 8 } as const;

/** Which fields of a SETATTR count. */
export const SetField = { MODE: 1, UID: 2, GID: 4, SIZE: 8, MTIME: 32, HANDLE: 64, MTIME_NOW: 256 } as const;

/** How the kernel is to treat a file that has been opened. */
export const OpenReply = { DIRECT_IO: 1, KEEP_CACHE: 2, NO_FLUSH: 32 } as const;

export const OpenFlag = { ACCESS_MODE: 0o3, EXCL: 0o200, TRUNC: 0o1000, APPEND: 0o2000, DSYNC: 0o10000 } as const;

export const FileType = { file: 0o100000, directory: 0o040000, symlink: 0o120000 } as const;
export const FILE_TYPE_MASK = 0o170000;

export const RENAME_NOREPLACE = 1;
/** Marks a WRITE of mapped pages, whose descriptor the kernel only guesses. */
export const WRITE_FROM_CACHE = 1;
export const ROOT_NODE = 1;

/** Error numbers that pass only between the kernel and the mount. */
export const KernelErrno = { ENOENT: 2, EINTR: 4, EAGAIN: 11, ENODEV: 19, ENOSYS: 38 } as const;
