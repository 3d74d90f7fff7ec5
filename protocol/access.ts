import { createHash, timingSafeEqual } from "node:crypto";
import { LarderError } from "./errors.ts";
import { isWithin, normalisePath } from "./paths.ts";

/** A secret, and what it allows. */
export interface Token {
  secret: string;
  readOnly?: boolean;
  /** Limits the token to this directory and what lies below it. */
  prefix?: string;
  /** Shown in history as the writer. */
  name?: string;
}

/** What a connection may do. */
export interface Grant {
  readOnly: boolean;
  /** A normalised path; `""` is the whole tree. */
  prefix: string;
  name?: string;
}

export type Intent = "read" | "write";

export const FULL_GRANT: Grant = { readOnly: false, prefix: "" };

export function allows(grant: Grant, intent: Intent, path: string): boolean {
  return (intent === "read" || !grant.readOnly) && isWithin(path, grant.prefix);
}

/** Throws EACCES unless `grant` allows it. Check both the path as asked and the one that its links lead to. */
export function demand(grant: Grant, intent: Intent, path: string): void {
  if (allows(grant, intent, path)) return;
  const reason = isWithin(path, grant.prefix) ? "is read-only" : `is limited to ${grant.prefix}`;
  throw new LarderError("EACCES", `the token ${reason}`);
}

/** Refuses a secret that an `Authorization` header can't carry. */
export function checkSecret(secret: string): void {
  if (!/^[!-~]+$/.test(secret)) {
    throw new LarderError("EINVAL", "a token must be one or more printable ASCII characters, with no spaces");
  }
}

/** The tokens that a listener accepts. With none, it admits everyone to everything. */
export class Keyring {
  #keys: { digest: Uint8Array; grant: Grant }[];

  constructor(tokens: readonly Token[] = []) {
    this.#keys = tokens.map(({ secret, readOnly = false, prefix = "", name }) => {
      checkSecret(secret);
      return { digest: digest(secret), grant: { readOnly, prefix: normalisePath(prefix), name } };
    });
  }

  get isOpen(): boolean {
    return this.#keys.length === 0;
  }

  /** What `secret` allows, if anything. Its time depends on neither the secret's content nor which token it is. */
  grantFor(secret: string | undefined): Grant | undefined {
    if (this.isOpen) return FULL_GRANT;
    if (secret === undefined) return undefined;
    const offered = digest(secret);
    return this.#keys.filter((key) => timingSafeEqual(key.digest, offered))[0]?.grant;
  }
}

function digest(secret: string): Uint8Array {
  return createHash("sha256").update(secret).digest();
}

/** The secret in a request's `Authorization: Bearer` header. */
export function bearerOf(request: Request): string | undefined {
  return /^Bearer +(\S+) *$/i.exec(request.headers.get("authorization") ?? "")?.[1];
}
