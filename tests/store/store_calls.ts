import { randomUUID } from "node:crypto";
import { join } from "node:path";
import { hashBytes } from "../../protocol/content.ts";
import type { Author, Commit, Content, Store } from "../../server/store/store.ts";
import { decode, encode } from "../support/data.ts";

export const ann: Author = { by: "ann", guard() {} };

/** Stages content as a file service would. */
export function stage(store: Store, content: string | Uint8Array, options: Partial<Commit> = {}): Commit {
  const bytes = typeof content === "string" ? encode(content) : content;
  const file = join(store.stagingDir, randomUUID());
  Deno.writeFileSync(file, bytes);
  return { ...ann, upload: randomUUID(), file, size: bytes.length, hash: hashBytes(bytes), base: 0, ...options };
}

/** Commits content, and returns its version. */
export async function put(store: Store, path: string, content: string | Uint8Array) {
  return (await store.commit(path, stage(store, content))).version;
}

export async function attributesAt(store: Store, path: string) {
  return (await store.lookup(path, { follow: false })).attributes;
}

export async function versionAt(store: Store, path: string) {
  return (await attributesAt(store, path))?.version;
}

export async function textOf(content: Content) {
  return decode(await content.read(0, content.size));
}

export async function textAt(store: Store, path: string) {
  using content = (await store.open(path)).content;
  return content && await textOf(content);
}

export async function namesIn(store: Store, path: string) {
  return (await store.list(path, { limit: 1000 })).entries.map(({ name }) => name);
}

export async function versionsOf(store: Store, path: string) {
  return (await store.history(path, { limit: 1000 })).versions.map(({ version }) => version);
}

/** The content of each version in a path's history, newest first. */
export async function textsOf(store: Store, path: string) {
  const texts = [];
  for (const version of await versionsOf(store, path)) {
    using content = await store.openVersion(version);
    texts.push(await textOf(content));
  }
  return texts;
}
