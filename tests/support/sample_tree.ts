import { dirname, join } from "node:path";
import { hashBytes } from "../../protocol/content.ts";
import { MiB } from "../../protocol/limits.ts";
import { encode, randomBytes } from "./data.ts";

/** Makes a tree with each kind of entry: 5 files, 3 directories and 2 links. */
export function makeSampleTree(root: string) {
  const files = {
    "empty": new Uint8Array(),
    "big.bin": randomBytes(9 * MiB + 1),
    "docs/é \n'name'.txt": encode("odd name"),
    "docs/deep/run.sh": encode("#!/bin/sh\n"),
    "docs/.larder": encode("only the one at the top is special"),
  };
  for (const [index, [name, bytes]] of Object.entries(files).entries()) {
    const path = join(root, name);
    Deno.mkdirSync(dirname(path), { recursive: true });
    Deno.writeFileSync(path, bytes);
    Deno.utimeSync(path, 0, 1_600_000_000 + index);
  }
  Deno.chmodSync(join(root, "docs/deep/run.sh"), 0o500);
  Deno.mkdirSync(join(root, "hollow"), { mode: 0o700 });
  Deno.symlinkSync("docs/deep", join(root, "inside"));
  Deno.symlinkSync("../nowhere", join(root, "outside"));
  for (const name of ["docs", "docs/deep", "hollow"]) Deno.utimeSync(join(root, name), 0, 1_500_000_000);
}

function describeTree(path: string): unknown {
  const { isSymlink, isFile, mode, mtime } = Deno.lstatSync(path);
  if (isSymlink) return { target: Deno.readLinkSync(path) };
  return { mode, mtime, content: isFile ? hashBytes(Deno.readFileSync(path)) : describeEntries(path) };
}

/** All that an import and an export must keep, in a form that can be compared. */
export function describeEntries(directory: string) {
  const names = Array.from(Deno.readDirSync(directory), ({ name }) => name);
  return Object.fromEntries(names.map((name) => [name, describeTree(join(directory, name))]));
}
