/**
 * Larder as a library: a client, and a server and a proxy that run in the caller's process.
 * `docs/library.md` has examples.
 *
 * @module
 */

export { connect } from "./client/client.ts";
export type { Client, DirectoryEntry, OpenOptions, WriteFileOptions } from "./client/client.ts";
export type { FileHandle, PublishOptions } from "./client/file_handle.ts";
export type { Token } from "./protocol/access.ts";
export type { CacheEntry, Hit, ProxyStats, Published, Settings, UnsentEntry } from "./protocol/client_methods.ts";
export { type Errno, LarderError } from "./protocol/errors.ts";
export type { PastVersion, Stat } from "./protocol/schemas.ts";
export { startProxy } from "./proxy/start.ts";
export { startServer } from "./server/start.ts";
