import { Option } from "commander";
import { checkSecret, type Token } from "../../protocol/access.ts";
import { isLoopback } from "../../protocol/address.ts";
import { LarderError } from "../../protocol/errors.ts";
import type { ListenOptions } from "../../protocol/rpc/listener.ts";
import { parseTokenFile } from "../token_file.ts";
import { flag, readFlagFile } from "./flag.ts";
import { readPem } from "./tls_flags.ts";

export interface ListenFlags {
  host: string;
  port: number;
  token?: string;
  tokens?: string;
  open?: boolean;
  tlsCert?: string;
  tlsKey?: string;
}

/** Where a listener is, and whom it admits. */
export function listenFlags(port: number): Option[] {
  return [
    flag("--host <address>", "the address to listen on", { preset: "127.0.0.1" }),
    flag("--port <number>", "the port to listen on; 0 picks a free one", { parse: parsePort, preset: String(port) }),
    secretFlag("--token <secret>", "admit callers that show this token, to read and write everything"),
    flag("--tokens <file>", "admit the tokens in this file: SECRET [read-only] [prefix=PATH] [name=NAME] on each line"),
    new Option("--open", "listen beyond loopback with no token"),
    flag("--tls-cert <file>", "serve TLS with this certificate chain, in PEM"),
    flag("--tls-key <file>", "the certificate's private key, in PEM"),
  ];
}

export function secretFlag(spelling: string, description: string): Option {
  return flag(spelling, description, {
    parse: (text) => {
      checkSecret(text);
      return text;
    },
  });
}

/** Reads the files that the flags name. A mistake is found here, before anything is made on the disk. */
export function listenOptionsOf(flags: ListenFlags): ListenOptions & { tokens: Token[] } {
  const { host, port, open, token, tlsCert, tlsKey } = flags;
  const tokens = flags.tokens === undefined ? [] : readFlagFile("--tokens", flags.tokens, parseTokenFile);
  if (token !== undefined) tokens.push({ secret: token });
  if (tokens.length === 0 && !open && !isLoopback(host)) {
    throw new LarderError("EINVAL", `listening on ${host} needs a token (--token or --tokens), or --open for none`);
  }
  if (tlsCert === undefined && tlsKey === undefined) return { host, port, open, tokens };
  if (tlsCert === undefined || tlsKey === undefined) {
    throw new LarderError("EINVAL", "--tls-cert and --tls-key go together");
  }
  const cert = readPem("--tls-cert", tlsCert, "CERTIFICATE");
  return { host, port, open, tokens, tls: { cert, key: readPem("--tls-key", tlsKey, "PRIVATE KEY") } };
}

function parsePort(text: string): number {
  if (/^\d+$/.test(text.trim()) && Number(text) <= 65_535) return Number(text);
  throw new LarderError("EINVAL", `${JSON.stringify(text)} is not a port; write a number from 0 to 65535`);
}
