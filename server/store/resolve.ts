import { Buffer } from "node:buffer";
import { LarderError } from "../../protocol/errors.ts";
import { LIMITS } from "../../protocol/limits.ts";
import { checkPathText, joinPath, namesOf, parentOf } from "../../protocol/paths.ts";
import type { Attributes } from "../../protocol/schemas.ts";
import type { Lookup } from "../../protocol/server_methods.ts";

/** What is at a resolved path, if anything. It is asked only about the root, and names in directories it has shown. */
type Found = Attributes | undefined;

/** Follows the symbolic links in a normalised path, as `Store.lookup` describes. */
export async function resolvePath(
  path: string,
  { follow, at }: { follow: boolean; at: (path: string) => Found | Promise<Found> },
): Promise<Lookup> {
  const steps = walk(path, follow);
  let step = steps.next();
  while (!step.done) step = steps.next(await at(step.value));
  return step.value;
}

/** As `resolvePath`, in one turn, so that no other operation can come between the steps. */
export function resolvePathSync(
  path: string,
  { follow, at }: { follow: boolean; at: (path: string) => Found },
): Lookup {
  const steps = walk(path, follow);
  let step = steps.next();
  while (!step.done) step = steps.next(at(step.value));
  return step.value;
}

/** Yields each resolved path that it needs to know about. */
function* walk(path: string, follow: boolean): Generator<string, Lookup, Found> {
  const ahead = namesOf(path);
  const via = new Set<string>();
  const answer = (lookup: Lookup): Lookup => via.size > 0 ? { ...lookup, via: [...via] } : lookup;
  let directory = "";
  let hops = 0;
  let namesInTargets = 0;

  for (let name = ahead.shift(); name !== undefined; name = ahead.shift()) {
    if (name === "..") {
      if (directory === "") throw new LarderError("EPERM", "a symbolic link leads out of the root");
      via.add(directory);
      directory = parentOf(directory);
      continue;
    }
    const here = joinPath(directory, name);
    if (hops > 0) checkPathText(here);
    const attributes = yield here;
    const last = ahead.length === 0;
    if (attributes?.kind === "symlink" && (follow || !last)) {
      if (++hops > LIMITS.symlinkHops) throw new LarderError("ELOOP");
      const names = targetNames(attributes.target ?? "");
      if ((namesInTargets += names.length) > LIMITS.symlinkNames) {
        throw new LarderError("ELOOP", `the links in the path lead through more than ${LIMITS.symlinkNames} names`);
      }
      via.add(here);
      ahead.unshift(...names);
    } else if (last) {
      return answer(attributes ? { path: here, attributes } : { path: here, missing: "name" });
    } else if (attributes?.kind === "directory") {
      directory = here;
    } else {
      // A `..` past a dead end leaves no path that the answer could name.
      if (ahead.includes("..")) throw new LarderError(attributes ? "ENOTDIR" : "ENOENT");
      return answer({ path: [here, ...ahead].join("/"), missing: attributes ? "not-directory" : "parent" });
    }
  }
  const attributes = yield directory;
  return answer(attributes ? { path: directory, attributes } : { path: directory, missing: "name" });
}

function targetNames(target: string): string[] {
  if (target.startsWith("/")) throw new LarderError("EPERM", "a symbolic link leads out of the root");
  const names = target.split("/").filter((name) => name !== "" && name !== ".");
  if (names.some((name) => Buffer.byteLength(name) > LIMITS.nameBytes)) throw new LarderError("ENAMETOOLONG");
  return names;
}
