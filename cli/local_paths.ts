import { basename, dirname, join, resolve, sep } from "node:path";

/** Whether `path` is `directory` or lies below it, once links are followed. Neither has to exist. */
export function liesWithin(path: string, directory: string): boolean {
  const [inner, outer] = [path, directory].map((each) => join(realPathOf(resolve(each)), sep));
  return inner.startsWith(outer);
}

/** Resolves the links in as much of an absolute path as exists. */
function realPathOf(path: string): string {
  try {
    return Deno.realPathSync(path);
  } catch {
    return join(realPathOf(dirname(path)), basename(path));
  }
}
