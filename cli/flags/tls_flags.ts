import type { Option } from "commander";
import { LarderError } from "../../protocol/errors.ts";
import { trustAuthorities } from "../../protocol/rpc/trust.ts";
import { decodeText, linesOf } from "../../protocol/text.ts";
import { flag, readFlagFile } from "./flag.ts";

export interface TrustFlags {
  tlsCa?: string;
}

/** For commands that connect to a `wss://` address. */
export function trustFlags(): Option[] {
  return [flag("--tls-ca <file>", "also trust the certificate authorities in this PEM file")];
}

/** Takes effect for every connection that the process makes from now on. */
export function applyTrust({ tlsCa }: TrustFlags): void {
  if (tlsCa !== undefined) trustAuthorities(readPem("--tls-ca", tlsCa, "CERTIFICATE"));
}

/** Reads a flag's PEM file, which must hold a block of this kind. */
export function readPem(name: string, path: string, kind: "CERTIFICATE" | "PRIVATE KEY"): string {
  return readFlagFile(name, path, (bytes) => {
    const DER_SEQUENCE = 0x30;
    const text = bytes[0] === DER_SEQUENCE ? "" : linesOf(decodeText(bytes)).map((line) => `${line.trim()}\n`).join("");
    if (/^(-----BEGIN |Proc-Type: 4,)ENCRYPTED/m.test(text) && kind === "PRIVATE KEY") {
      throw new LarderError("EINVAL", "the key is encrypted; store it without a passphrase");
    }
    if (new RegExp(`^-----BEGIN [A-Z ]*${kind}-----$`, "m").test(text)) return text;
    throw new LarderError("EINVAL", `it holds no ${kind.toLowerCase()} in PEM`);
  });
}
