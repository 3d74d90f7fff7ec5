import { allows, demand, type Grant, type Intent } from "../../protocol/access.ts";
import type { ClientResult } from "../../protocol/client_methods.ts";
import type { Clock } from "../../protocol/clock.ts";
import { LarderError } from "../../protocol/errors.ts";
import { LIMITS } from "../../protocol/limits.ts";
import { checkPathText, isWithin, movedPath, normalisePath } from "../../protocol/paths.ts";
import type { Attributes, Entry } from "../../protocol/schemas.ts";
import type { Fact, Lookup } from "../../protocol/server_methods.ts";
import type { Cache } from "../cache/cache.ts";
import type { FileSystem, OpenOptions } from "../file_system.ts";
import type { Mesh } from "../mesh/mesh.ts";
import { type Asker, demandFound } from "../namespace.ts";
import type { Opened } from "../opener.ts";
import type { Origin } from "../origin.ts";
import { PathGate } from "./path_gate.ts";
import { Session, type SessionStart } from "./session.ts";
import { UnsentFiles } from "./unsent_files.ts";

/** What a client needs of its proxy. */
export interface ClientContext {
  /** The proxy's own server. */
  origin: Origin;
  mesh: Mesh;
  cache: Cache;
  clock: Clock;
  /** The proxy's name, for history. */
  name?: string;
  disconnected(client: Client): void;
}

/** `origin` is given for another member's file. */
type Start = SessionStart & { origin?: Origin };

/** One client of a proxy: checks its paths against its grant, and keeps its sessions in step with its own changes. */
export class Client implements FileSystem {
  readonly grant: Grant;
  readonly unsent: UnsentFiles;
  #context: ClientContext;
  #origin: Origin;
  #asker: Asker;
  #sessions = new Set<Session>();
  #opening = 0;
  #gate = new PathGate();
  #isGone = false;

  constructor(grant: Grant, context: ClientContext) {
    this.grant = grant;
    this.#context = context;
    this.#origin = context.origin;
    const by = [grant.name, context.name].filter(Boolean).join("@").slice(0, 200) || undefined;
    this.#asker = { grant, by, client: this };
    this.unsent = new UnsentFiles({ origin: context.origin, cache: context.cache, asker: this.#asker });
  }

  get sessions(): ReadonlySet<Session> {
    return this.#sessions;
  }

  open(path: string, options: OpenOptions = {}): Promise<Session> {
    const admit = (): Promise<Session> => this.#admit(() => this.#open(path, options));
    if ((options.mode ?? "read") === "read") return admit();
    // A rename or unlink that overtook a writer's open would miss its session, and the close would undo it.
    return this.#gate.pass(() => [normalisePath(path)], admit, { isShared: true });
  }

  /** Opens an unsent file for reading. */
  openUnsent(id: string): Promise<Session> {
    return this.#admit(() => this.unsent.open(id), { isDetached: true });
  }

  async stat(path: string, { follow = true }: { follow?: boolean } = {}): Promise<Attributes & { stale?: boolean }> {
    return await this.#origin.stat(this.#checked(path, "read"), { follow, grant: this.grant });
  }

  async list(path: string, cursor?: string): Promise<{ entries: Entry[]; cursor?: string }> {
    return await this.#origin.list(this.#checked(path, "read"), { grant: this.grant, cursor });
  }

  async readlink(path: string): Promise<string> {
    const { target } = await this.stat(path, { follow: false });
    if (target === undefined) throw new LarderError("EINVAL", "not a symbolic link");
    return target;
  }

  async history(path: string, cursor?: string): Promise<ClientResult<"history">> {
    return await this.#origin.namespace.history(this.#checked(path, "read"), { grant: this.grant, cursor });
  }

  async restore(path: string, version: number): Promise<number> {
    const params = { path: this.#checked(path, "write"), version };
    return (await this.#origin.namespace.change("store.restore", params, this.#asker)).version;
  }

  async mkdir(path: string, { permissions }: { permissions?: number } = {}): Promise<Attributes> {
    const params = { path: this.#checked(path, "write"), permissions };
    return attributesAfter(await this.#origin.namespace.change("store.mkdir", params, this.#asker));
  }

  async symlink(path: string, target: string): Promise<Attributes> {
    const params = { path: this.#checked(path, "write"), target };
    checkPathText(target);
    return attributesAfter(await this.#origin.namespace.change("store.symlink", params, this.#asker));
  }

  async setattr(
    path: string,
    options: { follow?: boolean; permissions?: number; mtime?: number },
  ): Promise<Attributes> {
    const { follow = true, permissions, mtime } = options;
    const params = { path: this.#checked(path, "write"), follow, permissions, mtime };
    const change = (): Promise<{ facts: Fact[] }> =>
      this.#origin.namespace.change("store.setattr", params, this.#asker);
    return attributesAfter(await this.#gate.pass(() => [params.path], change));
  }

  async rmdir(path: string): Promise<void> {
    await this.#origin.namespace.change("store.rmdir", { path: this.#checked(path, "write") }, this.#asker);
  }

  async unlink(path: string): Promise<void> {
    const params = { path: this.#checked(path, "write") };
    const changed = ([gone]: Fact[]): void => this.#retarget((path) => path === gone.path ? undefined : path);
    await this.#gate.pass(
      () => [params.path],
      () => this.#origin.namespace.change("store.unlink", params, { ...this.#asker, changed }),
    );
  }

  async rename(from: string, to: string, { noReplace }: { noReplace?: boolean } = {}): Promise<void> {
    const params = { from: this.#checked(from, "write"), to: this.#checked(to, "write"), noReplace };
    const changed = ([from, to]: Fact[]): void =>
      this.#retarget((path) => {
        if (isWithin(path, from.path)) return movedPath(path, from.path, to.path);
        return isWithin(path, to.path) ? undefined : path;
      });
    await this.#gate.pass(
      () => [params.from, params.to],
      () => this.#origin.namespace.change("store.rename", params, { ...this.#asker, changed }),
    );
  }

  async disconnect(): Promise<void> {
    this.#isGone = true;
    await Promise.allSettled([this.unsent.close(), ...[...this.#sessions].map((session) => session.abort())]);
    this.#context.disconnected(this);
  }

  /** Starts a session within the limit on descriptors. */
  async #admit(find: () => Start | Promise<Start>, { isDetached = false } = {}): Promise<Session> {
    if (this.#sessions.size + this.#opening >= LIMITS.descriptors) {
      throw new LarderError("EMFILE", `a client may have ${LIMITS.descriptors} files open`);
    }
    this.#opening++;
    const start = await Promise.try(find).finally(() => this.#opening--);
    try {
      if (this.#isGone) throw new LarderError("ECANCELED", "the client has disconnected");
      const { cache, clock } = this.#context;
      const { origin = this.#origin } = start;
      const ended = (session: Session): void => void this.#sessions.delete(session);
      const session = new Session(start, { origin, cache, clock, asker: this.#asker, gate: this.#gate, ended });
      if (isDetached) session.path = undefined;
      this.#sessions.add(session);
      return session;
    } catch (error) {
      start.reader?.[Symbol.dispose]();
      throw error;
    }
  }

  async #open(spelled: string, options: OpenOptions): Promise<Start> {
    const { mode = "read", truncate = false, append, deferred = false, permissions, version } = options;
    const writable = mode !== "read";
    const path = this.#checked(spelled, writable ? "write" : "read");
    const { mesh } = this.#context;
    const member = options.origin === mesh.ownOrigin ? undefined : options.origin;
    if (writable && member !== undefined) throw new LarderError("EROFS", "another member's file can only be read");
    if (!writable && truncate) throw new LarderError("EINVAL", "truncate needs a mode that writes");
    if (writable && version !== undefined) throw new LarderError("EINVAL", "an old version can only be read");
    const creation = mode === "create" ? "missing" : mode === "create_new" ? "new" : undefined;
    const request = {
      ...this.#asker,
      create: deferred ? undefined : creation,
      permissions,
      version,
      needsContent: !truncate,
      mayBeStale: !writable && version === undefined && this.#origin.offlineReads,
    } as const;
    const { origin, store, lookup, reader, created, stale } = member === undefined
      ? {
        origin: this.#origin,
        ...await (deferred && creation === "new" ? this.#freeName(path) : this.#origin.opener.open(path, request)),
      }
      : await mesh.open(path, { ...request, origin: member });
    const start = { origin, store, path: lookup.path, reader, writable, append, stale };
    try {
      if (writable) this.#demandWritable(lookup, mode === "create_new" && !created);
      if (creation && lookup.missing === "name") {
        const mtime = this.#context.clock.now();
        const attributes = { kind: "file" as const, size: 0, version: 0, mtime, permissions: permissions ?? 0o644 };
        return {
          ...start,
          attributes,
          startsEmpty: true,
          mustBeNew: creation === "new",
          createPermissions: permissions,
        };
      }
      const attributes = demandFound(lookup);
      // Another writer may have filled a new file before the server answered.
      const startsEmpty = truncate && !(created && attributes.size === 0);
      return { ...start, attributes, startsEmpty, createPermissions: attributes.permissions };
    } catch (error) {
      reader?.[Symbol.dispose]();
      throw error;
    }
  }

  /** Looks up a name that must not exist yet. A symbolic link exists, wherever it leads. */
  async #freeName(path: string): Promise<Opened> {
    const lookup = await this.#origin.namespace.lookup(path, { follow: false, grant: this.grant });
    if (lookup.attributes) throw new LarderError("EEXIST");
    return { store: this.#origin.link.last!.terms.store, lookup };
  }

  #demandWritable({ path, attributes }: Lookup, mustBeMissing: boolean): void {
    const terms = this.#origin.link.last?.terms;
    if (terms && !allows(terms, "write", path)) {
      throw new LarderError("EACCES", "the proxy's token may not write there");
    }
    if (attributes && mustBeMissing) throw new LarderError("EEXIST");
    if (attributes?.kind === "directory") throw new LarderError("EISDIR");
  }

  #checked(spelled: string, intent: Intent): string {
    if (this.#isGone) throw new LarderError("ECANCELED", "the client has disconnected");
    const path = normalisePath(spelled);
    demand(this.grant, intent, path);
    return path;
  }

  #retarget(move: (path: string) => string | undefined): void {
    for (const session of this.#sessions) {
      if (session.path !== undefined && session.origin === this.#origin) session.path = move(session.path);
    }
  }
}

/** Another client may have removed it again before the server looked. */
function attributesAfter({ facts: [fact] }: { facts: Fact[] }): Attributes {
  return fact.attributes ?? { kind: "file", size: 0, version: 0, mtime: 0, permissions: 0 };
}
