import { z } from "zod";
import { LIMITS } from "./limits.ts";

/** Bytes: base64 in a text frame, raw in a binary frame, and a `Uint8Array` in the code on either side. */
export const bytes = z.unknown().transform((value, context): Uint8Array => {
  if (value instanceof Uint8Array) return value;
  try {
    if (typeof value === "string") return Uint8Array.fromBase64(value);
  } catch {
    // Reported below, like any other value that is not base64.
  }
  context.addIssue({ code: "custom", message: "expected a base64 string" });
  return z.NEVER;
}).meta({ type: "string", contentEncoding: "base64" });

export const empty = z.object({});
export const count = z.int().nonnegative();
export const offset = count.max(LIMITS.fileBytes);
/** Versions are positive. Where a version is compared, 0 stands for "no such file". */
export const version = count;
/** Milliseconds since 1970. */
export const time = z.number().min(-8.64e15).max(8.64e15);
export const permissions = count.transform((mode) => mode & 0o777);
export const sha256 = z.string().regex(/^[0-9a-f]{64}$/);
export const cursor = z.string().max(2 * LIMITS.pathBytes);
/** Its length is checked where it is normalised, so that a long one gives ENAMETOOLONG. */
export const path = z.string();

export const mode = z.enum(["check", "push", "pull"]);
export type Mode = z.output<typeof mode>;
/** A time-to-refresh in milliseconds. */
export const ttr = z.union([count, z.literal("never")]);
export type Ttr = z.output<typeof ttr>;

export const stat = z.object({
  kind: z.enum(["file", "directory", "symlink"]),
  size: count,
  version,
  mtime: time,
  permissions: count,
});
export type Stat = z.output<typeof stat>;

/** What a server knows of one name. A directory has size 0 and version 0. */
export const attributes = stat.extend({
  /** Of a file's content. Absent while the server has not read the file through. */
  hash: sha256.optional(),
  /** Of a symbolic link. */
  target: z.string().optional(),
});
export type Attributes = z.output<typeof attributes>;

export const entry = attributes.extend({ name: z.string() });
export type Entry = z.output<typeof entry>;

/** One version of a file in its history. `by` says who wrote it. */
export const pastVersion = z.object({ version, size: count, mtime: time, by: z.string() });
export type PastVersion = z.output<typeof pastVersion>;

/** A chunk of file content. If it is compressed, `zstd` gives its expanded size. */
export const packed = z.object({ data: bytes, zstd: count.min(1).optional() });
export type Packed = z.output<typeof packed>;

/** Something changed at `path`. With `tree`, it may be another thing altogether, and so may all that lies below. */
export const change = z.object({ path, tree: z.boolean() });
export type Change = z.output<typeof change>;
