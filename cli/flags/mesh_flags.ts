import type { Option } from "commander";
import { parseAddress } from "../../protocol/address.ts";
import { meshKeyring, type MeshOptions } from "../../proxy/mesh/membership.ts";
import { flag, repeatedFlag } from "./flag.ts";
import { secretFlag } from "./listen_flags.ts";

export interface MeshFlags {
  peer: string[];
  meshToken?: string;
  advertise?: string;
}

export function meshFlags(): Option[] {
  return [
    repeatedFlag("--peer <url>", "link to this member of a mesh; repeat it for more", { parse: parseAddress }),
    secretFlag("--mesh-token <secret>", "the secret that members share; it lets them read each other's files"),
    flag("--advertise <url>", "where other members reach this one (default: where it listens)", {
      parse: parseAddress,
    }),
  ];
}

/** A missing mesh token is found here, before anything is made on the disk. */
export function meshOptionsOf(flags: MeshFlags, listen: Parameters<typeof meshKeyring>[0]): MeshOptions {
  const options = { peers: flags.peer, meshToken: flags.meshToken, advertise: flags.advertise };
  meshKeyring({ ...listen, ...options });
  return options;
}
