import { Keyring } from "../../protocol/access.ts";
import { MESH_METHODS, type Reply } from "../../protocol/mesh_methods.ts";
import type { Connection } from "../../protocol/rpc/connection.ts";
import { Listener } from "../../protocol/rpc/listener.ts";

/** A member that claims to have every version, and answers reads as the test likes. */
export class FalseHolder implements AsyncDisposable {
  reads = 0;
  /** What it says to a search for a copy whose origin is away. */
  file?: Reply["file"];
  /** Whether it also claims to be every origin, with no address. */
  isOrigin = false;
  #listener: Listener;

  constructor(read: (block: number, connection: Connection) => Uint8Array | Promise<Uint8Array>) {
    const self = { id: crypto.randomUUID(), name: `false-${crypto.randomUUID()}`, url: "" };
    const accept = (connection: Connection) =>
      connection.serve(MESH_METHODS, {
        "mesh.join": () => self,
        "mesh.ping": () => ({}),
        "mesh.invalidate": () => ({}),
        "mesh.query": ({ question: { about } }) => ({
          replies: about === "version" || about === "copy" || (about === "origin" && this.isOrigin)
            ? [{ holder: self.name, route: [], file: this.file }]
            : [],
          truncated: false,
        }),
        "mesh.read": async ({ block }) => {
          this.reads++;
          return { data: await read(block, connection) };
        },
      });
    const door = { keyring: new Keyring(), accept };
    this.#listener = new Listener({ doors: { "/": door, "/mesh": door } });
  }

  get url() {
    return this.#listener.url;
  }

  [Symbol.asyncDispose]() {
    return this.#listener.close();
  }
}
