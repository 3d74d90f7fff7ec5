import { join } from "node:path";
import { lockDirectory } from "../../../protocol/directory_lock.ts";
import { flushPath } from "../../../protocol/disk_file.ts";
import { errnoOf, LarderError } from "../../../protocol/errors.ts";
import type { Log } from "../../../protocol/log.ts";
import { parentOf } from "../../../protocol/paths.ts";
import type { Retention } from "../store.ts";
import { Answers } from "./answers.ts";
import { Catalog } from "./catalog.ts";
import { DirectoryCoordinator } from "./directory_coordinator.ts";
import { History } from "./history.ts";
import { Journal } from "./journal.ts";
import { Observer } from "./observer.ts";
import { OpenVersions } from "./open_versions.ts";
import { lstatIfPresent, lstatIfReachable, RootDirectory, STATE_NAME } from "./root_directory.ts";
import { INDEX_FILE, State } from "./state.ts";
import { StoredNumber } from "./stored_number.ts";
import { VersionCounter } from "./version_counter.ts";

/** What a directory store is made of. */
export interface Parts extends AsyncDisposable {
  root: RootDirectory;
  state: State;
  catalog: Catalog;
  history: History;
  journal: Journal;
  versions: VersionCounter;
  openVersions: OpenVersions;
  answers: Answers;
  observer: Observer;
  coordinator: DirectoryCoordinator;
  stagingDir: string;
  log: Log;
}

/** Makes a root's state directory if need be, and claims it for this process. */
export async function claimRoot(hostPath: string): Promise<Disposable> {
  const directory = join(hostPath, STATE_NAME);
  try {
    const found = lstatIfPresent(directory);
    if (found && !found.isDirectory) {
      throw new LarderError("ENOTDIR", `${STATE_NAME} in the root is not a directory; move it away`);
    }
    Deno.mkdirSync(directory, { recursive: true, mode: 0o700 });
    return await lockDirectory(directory, "the root");
  } catch (error) {
    const errno = errnoOf(error);
    if (errno !== "EACCES" && errno !== "EROFS") throw error;
    throw new LarderError(errno, `cannot write to ${STATE_NAME} in the root, where the server keeps its state`);
  }
}

/** Opens the state of a claimed root, and settles what its last run left open. */
export async function openParts(hostPath: string, { log, ...retention }: Retention & { log: Log }): Promise<Parts> {
  await using stack = new AsyncDisposableStack();
  const root = new RootDirectory(hostPath);
  const state = stack.use(new State(join(hostPath, STATE_NAME)));
  const catalog = new Catalog(state);
  const history = new History(state, retention);
  const counter = new StoredNumber(join(state.directory, "counter"));
  const versions = stack.use(await VersionCounter.start(counter, highestVersion(state)));
  const openVersions = stack.use(new OpenVersions((version, hash) => rememberHash(state, { version, hash })));
  const coordinator = stack.use(new DirectoryCoordinator(new StoredNumber(join(state.directory, "lease")), log));
  const answers = new Answers((directory) => coordinator.report({ path: directory, tree: true }));
  const observer = new Observer({ root, state, catalog, versions, openVersions, answers, coordinator });
  stack.defer(() => observer.close());
  const journal = new Journal({ root, state, catalog, history, versions, openVersions });

  const unfinished = journal.recover();
  if (unfinished.length > 0) {
    log("info", "settled the changes that the last run left open", { count: unfinished.length });
  }
  // A repeated commit is answered from its receipt, so what the last run did not flush must be flushed now.
  for (const directory of new Set(unfinished.map(({ path }) => root.hostPathOf(parentOf(path))))) {
    if (!lstatIfReachable(directory)?.isDirectory) continue;
    await flushPath(directory).catch((error: unknown) => {
      if (errnoOf(error) !== "EACCES") throw error;
    });
  }

  // Named after the store, so that whatever is in it was put there for this store.
  const stagingDir = join(state.directory, `staging-${state.id}`);
  if (lstatIfPresent(stagingDir)) await Deno.remove(stagingDir, { recursive: true });
  Deno.mkdirSync(stagingDir, { mode: 0o700 });
  await Promise.all([hostPath, state.directory, join(state.directory, `${INDEX_FILE}-wal`)].map(flushPath));

  const owned = stack.move();
  return {
    ...{ root, state, catalog, history, journal, versions, openVersions, answers, observer, coordinator },
    stagingDir,
    log,
    [Symbol.asyncDispose]: () => owned.disposeAsync(),
  };
}

function highestVersion(state: State): number {
  const sql = "SELECT (SELECT max(version) FROM names) AS current, (SELECT max(version) FROM history) AS past";
  const { current, past } = state.get<{ current: number | null; past: number | null }>(sql)!;
  return Math.max(current ?? 0, past ?? 0);
}

function rememberHash(state: State, { version, hash }: { version: number; hash: string }): void {
  try {
    state.run("UPDATE names SET hash = ? WHERE version = ?", hash, version);
    state.run("UPDATE history SET hash = ? WHERE version = ?", hash, version);
  } catch (error) {
    // It can be worked out again, and a full disk should not stop a download.
    if (errnoOf(error) !== "ENOSPC") throw error;
  }
}
