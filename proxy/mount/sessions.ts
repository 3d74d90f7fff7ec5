import { errnoOf, LarderError, messageOf } from "../../protocol/errors.ts";
import type { Log } from "../../protocol/log.ts";
import { joinPath } from "../../protocol/paths.ts";
import type { OpenFile, OpenOptions } from "../file_system.ts";
import { isSameContent, type Node } from "./nodes.ts";
import { SharedFile } from "./shared_file.ts";
import type { View } from "./view.ts";

export interface Access {
  write: boolean;
  truncate?: boolean;
}

/** Errors of an open that say the node is not what its name stands for. ESTALE makes the kernel look the name up again. */
const MOVED_ON = new Set(["ENOENT", "ENOTDIR", "EISDIR", "ELOOP"]);

/** Opens, publishes and ends the session of each node that programs have open. */
export class Sessions {
  readonly #view: View;
  readonly #log: Log;

  constructor(view: View, log: Log) {
    this.#view = view;
    this.#log = log;
  }

  /** Adds a user to the node's session, opening one if need be. Each must be matched by a `leave`. */
  async join(node: Node, access: Access): Promise<SharedFile> {
    if (node.file && !node.busy && (node.file.writable || !access.write)) return await this.#enter(node, access);
    return await this.#view.claims.use(() => node.lastPath, () => this.#openAndEnter(node, access));
  }

  /** Creates a file, or opens the one that another client has just created, and joins its session. */
  create(parent: Node, options: Access & { name: string; exclusive: boolean; permissions: number }): Promise<Node> {
    const { name, write, truncate, exclusive, permissions } = options;
    return this.#view.claims.use(() => joinPath(parent.path, name), async (path) => {
      // Only an exclusive create has to ask the server now. Any other file arrives whole, in one round trip, at close.
      const how: OpenOptions = exclusive ? { mode: "create_new" } : { mode: "create", deferred: write, truncate };
      const session = await this.#view.files.open(path, { ...how, permissions });
      let node: Node;
      try {
        if (session.path !== path) throw new LarderError("ESTALE", "the path now leads through a link");
        node = this.#view.bind(parent, name, session.attributes);
      } catch (error) {
        await session.abort();
        throw error;
      }
      if (node.file || node.busy) {
        await Promise.all([this.#openAndEnter(node, options), session.abort()]);
      } else {
        node.file = new SharedFile(session, { writable: true, created: write && session.size === 0 });
        await this.#enter(node, { write });
      }
      return node;
    });
  }

  /** Publishes the node's writes, unless it has been unlinked. */
  publish(node: Node): Promise<void> {
    return this.#view.claims.use(() => node.claimedPath, () => this.publishClaimed(node));
  }

  /** For a caller that has claimed the path. */
  async publishClaimed(node: Node): Promise<void> {
    const { file } = node;
    if (!file || node.state === "removed") return;
    const { path, failed: failedBefore } = file;
    try {
      await file.publish((attributes) => {
        node.attributes = node.pagesOf = attributes;
        // The kernel has the name down for another node, and can't know that this close has changed it.
        if (node.state === "lost" && path) this.#view.cache.invalidate([{ path, tree: true }], { own: false });
      });
    } catch (error) {
      if (failedBefore) throw error;
      if (file.failed && node.state === "named") this.#view.lose(node);
      const outcome = file.failed ? "a commit failed; the file is on the unsent list" : "a file was not published";
      this.#log("warn", outcome, { path, reason: messageOf(error) });
      throw error;
    }
  }

  /** The last writer to leave publishes, and the last user ends the session. */
  async leave(node: Node, { write }: Access): Promise<void> {
    const file = node.file!;
    try {
      if (write && --file.writers === 0) await this.#publishLast(node, file);
    } finally {
      if (--file.handles === 0) {
        node.attributes = file.over(node.attributes);
        if (file.hasStrayPages) node.pagesOf = undefined;
        node.file = undefined;
        this.#view.nodes.prune(node);
        await file.end();
      }
    }
  }

  async #publishLast(node: Node, file: SharedFile): Promise<void> {
    try {
      // A `chmod` that comes during the commit is left for another.
      do await this.publish(node); while (file.unpublished && file.writers === 0 && node.state !== "removed");
    } catch (error) {
      // The kernel's pages and size include writes that will never be published.
      if (node.state === "named") this.#view.lose(node);
      throw error;
    }
  }

  #openAndEnter(node: Node, access: Access): Promise<SharedFile> {
    return node.inTurn(async () => {
      if (node.file && (node.file.writable || !access.write)) return await this.#enter(node, access);
      const session = await this.#open(node, access);
      if (!node.file) {
        if (node.state !== "named") {
          // It stands for what is at its last path now. Its pages may hold writes that were never published.
          node.state = "lost";
          node.pagesOf = undefined;
        }
        // Another client may have published since the kernel looked the name up.
        if (!isSameContent(node.attributes, session.attributes)) this.#view.cache.expireAttributes(node);
        node.attributes = session.attributes;
        node.file = new SharedFile(session, { writable: access.write });
      } else if (isSameContent(node.attributes, session.attributes)) {
        node.file.upgrade(session).catch((error) => this.#log("debug", "a close failed", { reason: messageOf(error) }));
      } else {
        if (node.state === "named") this.#view.lose(node);
        await session.abort();
        throw new LarderError("ESTALE", "the readers of this node have an older version");
      }
      return await this.#enter(node, { write: access.write, truncate: access.truncate && !session.dirty });
    }).finally(() => this.#view.nodes.prune(node));
  }

  async #open(node: Node, { write, truncate }: Access): Promise<OpenFile> {
    const path = node.lastPath;
    try {
      const session = await this.#view.files.open(path, write ? { mode: "write", truncate } : { mode: "read" });
      if (session.attributes.kind === "file" && session.path === path) return session;
      await session.abort();
    } catch (error) {
      if (!MOVED_ON.has(errnoOf(error) ?? "")) throw error;
    }
    throw new LarderError("ESTALE", "the name stands for something else now");
  }

  /** Counts the user before anything is awaited, so that the session can't end under it. */
  async #enter(node: Node, access: Access): Promise<SharedFile> {
    const file = node.file!;
    file.handles++;
    if (access.write) file.writers++;
    try {
      if (access.truncate) await file.truncate(0);
    } catch (error) {
      // Not awaited, since it may need the claim that this open holds. It logs its own failure.
      this.leave(node, access).catch(() => {});
      throw error;
    }
    return file;
  }
}
