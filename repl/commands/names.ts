import { errnoOf, LarderError } from "../../protocol/errors.ts";
import { isWithin, joinPath, movedPath, nameOf, namesOf, normalisePath } from "../../protocol/paths.ts";
import { formatSize } from "../../protocol/units.ts";
import { collect } from "../cancelling.ts";
import type { Command, CommandGroup } from "../command.ts";
import { quote } from "../escaping.ts";
import { formatPermissions, formatTime, table } from "../format.ts";
import { staleWarnings } from "../publishing.ts";
import type { Workspace } from "../workspace.ts";

const ls: Command = {
  name: "ls",
  parameters: "[PATH]",
  options: { "-l": "also show versions, exact sizes and where links lead" },
  summary: "list a directory",
  async run(args, { client, directory }, signal) {
    const path = args.optional(0)?.path ?? directory;
    let parent: string | undefined = path;
    const entries = await collect(client.list(path), signal).catch(async (error: unknown) => {
      if (errnoOf(error) !== "ENOTDIR") throw error;
      parent = undefined;
      return [{ name: args.at(0).text, ...await client.stat(path, { follow: false }) }];
    });
    const isLong = args.flag("-l");
    const rows = await Promise.all(entries.map(async (entry) => {
      const { name, kind, size, version, mtime } = entry;
      const target = isLong && kind === "symlink" &&
        await client.readlink(parent === undefined ? path : joinPath(parent, name)).catch(() => undefined);
      return [
        formatPermissions(entry),
        kind !== "file" ? "-" : isLong ? size : formatSize(size),
        formatTime(mtime),
        ...isLong ? [version || "-"] : [],
        quote(kind === "directory" ? `${name}/` : name) + (target ? ` -> ${quote(target)}` : ""),
      ];
    }));
    return { result: { entries }, lines: table(rows, { right: [1] }) };
  },
};

const stat: Command = {
  name: "stat",
  parameters: "PATH",
  options: { "--no-follow": "describe a symbolic link itself" },
  summary: "show a path's attributes",
  async run(args, { client }) {
    const { path } = args.at(0);
    const result = await client.stat(path, { follow: !args.flag("--no-follow") });
    const lines = table([
      ["kind", result.kind],
      ["size", result.size < 1024 ? result.size : `${result.size} (${formatSize(result.size)})`],
      ["version", result.version || "-"],
      ["modified", formatTime(result.mtime)],
      ["permissions", `${result.permissions.toString(8).padStart(3, "0")} (${formatPermissions(result)})`],
    ]);
    return { result, value: result.version, lines, warnings: staleWarnings(result, path) };
  },
};

const cd: Command = {
  name: "cd",
  parameters: "[PATH]",
  summary: "change the remote working directory",
  async run(args, workspace) {
    const path = args.optional(0)?.path ?? "";
    if (!await isDirectory(workspace, path)) throw new LarderError("ENOTDIR").during(`cd ${path}`);
    workspace.directory = normalisePath(path);
    return { result: {} };
  },
};

const pwd: Command = {
  name: "pwd",
  parameters: "",
  summary: "print the remote working directory",
  run: (_, { directory }) => ({ result: { path: `/${directory}` }, value: `/${directory}`, lines: [`/${directory}`] }),
};

const mkdir: Command = {
  name: "mkdir",
  parameters: "PATH",
  options: { "-p": "make its missing parents too, and accept one that exists" },
  summary: "make a directory",
  async run(args, workspace, signal) {
    const { path } = args.at(0);
    if (!args.flag("-p")) return { result: await workspace.link.call("mkdir", { path }) };
    // From the bottom up, since a token may not be allowed to touch the upper directories at all.
    const make = async (names: string[], hasParent: boolean): Promise<void> => {
      signal.throwIfAborted();
      try {
        await workspace.client.mkdir(names.join("/"));
      } catch (error) {
        if (errnoOf(error) === "ENOENT" && !hasParent && names.length > 1) {
          await make(names.slice(0, -1), false);
          await make(names, true);
        } else if (!await isDirectory(workspace, names.join("/")).catch(() => false)) throw error;
      }
    };
    await make(namesOf(normalisePath(path)), false);
    return { result: {} };
  },
};

const rmdir: Command = {
  name: "rmdir",
  parameters: "PATH",
  summary: "delete an empty directory",
  run: async (args, { link }) => ({ result: await link.call("rmdir", { path: args.at(0).path }) }),
};

const unlink: Command = {
  name: "unlink",
  aliases: ["rm"],
  parameters: "PATH",
  summary: "delete a file or a symbolic link",
  details: ["`history PATH` still lists a deleted file's versions, and `restore` brings one back."],
  async run(args, workspace) {
    const { path } = args.at(0);
    const result = await workspace.link.call("unlink", { path });
    markUnlinked(workspace, normalisePath(path));
    return { result };
  },
};

const mv: Command = {
  name: "mv",
  aliases: ["rename"],
  parameters: "FROM TO",
  options: { "--no-replace": "fail if TO exists" },
  summary: "rename a file or a directory, atomically",
  details: ["TO is the new name. To move into a directory, end TO with a slash:  mv notes.txt docs/"],
  async run(args, workspace) {
    const from = normalisePath(args.at(0).path);
    const isInto = /(^|\/)\.{1,2}$|\/$/.test(args.at(1).text);
    const to = normalisePath(isInto ? `${args.at(1).path}/${nameOf(from)}` : args.at(1).path);
    const result = await workspace.link.call("rename", { from, to, noReplace: args.flag("--no-replace") });
    if (from !== to) markUnlinked(workspace, to);
    for (const open of workspace.descriptors.values()) {
      if (isWithin(open.path, from)) open.path = movedPath(open.path, from, to);
    }
    if (isWithin(workspace.directory, from)) workspace.directory = movedPath(workspace.directory, from, to);
    return { result };
  },
};

const touch: Command = {
  name: "touch",
  parameters: "PATH",
  options: { "--time TIME": "this time and not now, such as 2025-01-31T09:30 (local) or 2025-01-31T09:30Z" },
  summary: "set the modification time, creating a missing file",
  async run(args, { link }) {
    const { path } = args.at(0);
    const time = args.option("--time")?.text;
    const mtime = time === undefined ? Date.now() : parseTime(time);
    try {
      return { result: await link.call("setattr", { path, mtime }) };
    } catch (error) {
      if (errnoOf(error) !== "ENOENT") throw error;
      // Created at open, and never truncated: another client may have written it meanwhile.
      await link.call("close", { fd: (await link.call("open", { path, mode: "create" })).fd });
      return { result: await link.call("setattr", { path, mtime }) };
    }
  },
};

const chmod: Command = {
  name: "chmod",
  parameters: "PERMISSIONS PATH",
  summary: "set permissions, in octal",
  async run(args, { link }) {
    const { text } = args.at(0);
    if (!/^0?[0-7]{1,3}$/.test(text)) {
      throw new LarderError("EINVAL", `PERMISSIONS must be octal, from 000 to 777, not ${quote(text)}`);
    }
    return { result: await link.call("setattr", { path: args.at(1).path, permissions: parseInt(text, 8) }) };
  },
};

const ln: Command = {
  name: "ln",
  parameters: "TARGET PATH",
  options: { "-s": "required, since there are no hard links" },
  summary: "with -s, make PATH a symbolic link to TARGET",
  async run(args, { link }) {
    if (!args.flag("-s")) throw new LarderError("ENOTSUP", "there are no hard links; ln -s makes a symbolic one");
    return { result: await link.call("symlink", { target: args.at(0).text, path: args.at(1).path }) };
  },
};

const readlink: Command = {
  name: "readlink",
  parameters: "PATH",
  summary: "print a symbolic link's target",
  async run(args, { link }) {
    const result = await link.call("readlink", { path: args.at(0).path });
    return { result, value: result.target, lines: [result.target] };
  },
};

export const NAME_COMMANDS: CommandGroup = {
  title: "Names and attributes",
  commands: [ls, stat, cd, pwd, mkdir, rmdir, unlink, mv, touch, chmod, ln, readlink],
};

async function isDirectory({ client }: Workspace, path: string): Promise<boolean> {
  return (await client.stat(path)).kind === "directory";
}

function markUnlinked({ descriptors }: Workspace, path: string): void {
  for (const descriptor of descriptors.values()) if (descriptor.path === path) descriptor.unlinked = true;
}

/** ISO 8601 only: in any other form the order of day and month would be a guess. */
function parseTime(text: string): number {
  try {
    return /[T ].*[Z+-]/i.test(text)
      ? Temporal.Instant.from(text).epochMilliseconds
      : Temporal.PlainDateTime.from(text).toZonedDateTime(Temporal.Now.timeZoneId()).epochMilliseconds;
  } catch {
    throw new LarderError("EINVAL", `${quote(text)} is not a time; write it as 2025-01-31 or 2025-01-31T09:30:00Z`);
  }
}
