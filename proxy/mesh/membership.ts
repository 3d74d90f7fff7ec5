import { checkSecret, Keyring, type Token } from "../../protocol/access.ts";
import { isLoopback, parseAddress } from "../../protocol/address.ts";
import { hashBytes } from "../../protocol/content.ts";
import { LarderError } from "../../protocol/errors.ts";
import { MESH_LIMITS } from "../../protocol/limits.ts";

/** Where a member's listener serves other members. */
export const MESH_PATH = "/mesh";

/** How to take part in a mesh. */
export interface MeshOptions {
  /** The addresses of neighbours. A link works both ways, so only one of the two need name the other. */
  peers?: string[];
  /** The secret that all members share. Needed beyond loopback, and if clients need a token. */
  meshToken?: string;
  /** The address at which other members reach this one, if that is not the one that it listens on. */
  advertise?: string;
}

/** Where a peer's listener serves its store. An address that has passed to another peer then leads nowhere. */
export function originPath(name: string): string {
  return `${MESH_PATH}/origin/${hashBytes(name).slice(0, 16)}`;
}

export function checkMemberName(name: string): void {
  if (name === "" || name.length > MESH_LIMITS.nameChars || /\p{Cc}/u.test(name) || !name.isWellFormed()) {
    throw new LarderError("EINVAL", `a member's name must be 1 to ${MESH_LIMITS.nameChars} printable characters`);
  }
}

/**
 * Whom the mesh's doors admit. A member can read every cached file, so without a mesh token there are doors only
 * where anybody could read those anyway: on loopback, with no tokens for clients.
 */
export function meshKeyring(options: MeshOptions & { host?: string; tokens?: Token[] }): Keyring | undefined {
  const { peers = [], meshToken, advertise, host = "127.0.0.1", tokens = [] } = options;
  const addresses = [...peers, ...advertise === undefined ? [] : [advertise]].map(parseAddress);
  if (peers.length > MESH_LIMITS.neighbours) {
    throw new LarderError("EINVAL", `a member may have ${MESH_LIMITS.neighbours} neighbours at most`);
  }
  if (meshToken !== undefined) {
    checkSecret(meshToken);
    return new Keyring([{ secret: meshToken }]);
  }
  const remote = [host, ...addresses.map(hostOf)].find((each) => !isLoopback(each));
  if (remote === undefined && tokens.length === 0) return new Keyring();
  if (addresses.length === 0) return undefined;
  throw new LarderError(
    "EINVAL",
    remote === undefined
      ? "a member whose clients need a token needs --mesh-token too"
      : `a mesh that reaches beyond loopback (${remote}) needs --mesh-token`,
  );
}

/**
 * An address as it can be used from here, given the host of the link over which it came. Another machine's loopback
 * is of no use. A member that listens on all addresses is at the one where its neighbour sees it.
 */
export function usableAddress(claimed: string | undefined, linkHost: string): string | undefined {
  const url = URL.parse(claimed ?? "");
  if (!url || !/^wss?:$/.test(url.protocol) || url.username || url.password) return undefined;
  const seen = linkHost.replace(/^::ffff:(?=\d+\.)/, "");
  if (url.hostname === "0.0.0.0" || url.hostname === "[::]") url.hostname = /^[^[]*:/.test(seen) ? `[${seen}]` : seen;
  if (isLoopback(url.hostname) && !isLoopback(seen)) return undefined;
  return `${url.protocol}//${url.host}${url.pathname.replace(/\/$/, "")}`;
}

export function hostOf(url: string): string {
  return new URL(url).hostname;
}
