import { Buffer } from "node:buffer";
import { readPieces, WritePipeline } from "../../client/pipeline.ts";
import type { Published } from "../../protocol/client_methods.ts";
import { normalisePath } from "../../protocol/paths.ts";
import { counted } from "../../protocol/units.ts";
import type { Arguments } from "../arguments.ts";
import { cancellable } from "../cancelling.ts";
import type { Command, CommandGroup } from "../command.ts";
import { quote } from "../escaping.ts";
import { table } from "../format.ts";
import { AdvisedError, type Outcome } from "../output.ts";
import { overwriteWarnings, staleWarnings, unsentAdvice } from "../publishing.ts";
import type { Workspace } from "../workspace.ts";

const open: Command = {
  name: "open",
  parameters: "PATH [read|write|create|create_new]",
  options: {
    "--truncate": "start empty",
    "--append": "every write goes to the end",
    "--version VERSION": "read this version from the file's history",
    "--origin ORIGIN": "read the file of this member of the mesh",
  },
  summary: "open a file and print its descriptor",
  details: [
    "read is the default. write needs an existing file, create makes a missing one, and create_new demands that",
    "it is missing. To keep the descriptor in a variable:  f = open notes.txt create",
  ],
  async run(args, { link, descriptors }) {
    const { path } = args.at(0);
    const mode = args.optional(1)?.oneOf(["read", "write", "create", "create_new"]) ?? "read";
    const truncate = args.flag("--truncate");
    const version = args.option("--version")?.integer;
    const origin = args.option("--origin")?.text;
    const result = await link.call("open", { path, mode, truncate, append: args.flag("--append"), version, origin });
    descriptors.set(result.fd, { path: normalisePath(path), mode, dirty: truncate ?? false });
    return { result, value: result.fd, lines: [`${result.fd}`], warnings: staleWarnings(result, path) };
  },
};

const read: Command = {
  name: "read",
  parameters: "FD [LENGTH]",
  options: { "--offset OFFSET": "read from here, and leave the position alone" },
  summary: "show LENGTH bytes, or all up to the end",
  details: ["Bytes that are not text are shown as escapes. For exact bytes, use cat or get."],
  run(args, { link, output }, signal) {
    const extent = { length: args.optional(1)?.size, offset: args.option("--offset")?.size };
    return output.content(cancellable(readPieces(link, args.at(0).integer, extent), signal), { exact: false });
  },
};

const write: Command = {
  name: "write",
  parameters: "FD TEXT...",
  options: { "--offset OFFSET": "write here, and leave the position alone" },
  summary: "write text; nobody else sees it until close or sync",
  details: ['Words are joined by one space, and no newline is added:  write 3 "hello\\n"'],
  async run(args, workspace) {
    const fd = args.at(0).integer;
    const data = Buffer.concat(args.from(1).flatMap(({ bytes }) => [Buffer.from(" "), bytes])).subarray(1);
    const writes = new WritePipeline(workspace.link, fd);
    await writes.push(data, args.option("--offset")?.size);
    await writes.drain();
    if (data.length > 0) markDirty(workspace, fd);
    return { result: { written: data.length }, value: data.length, lines: [`wrote ${counted(data.length, "byte")}`] };
  },
};

const lseek: Command = {
  name: "lseek",
  aliases: ["seek"],
  parameters: "FD OFFSET [set|cur|end]",
  summary: "move the position, and print it",
  details: ["OFFSET counts from the start (set, the default), from the position (cur) or from the end."],
  async run(args, { link }) {
    const whence = args.optional(2)?.oneOf(["set", "cur", "end"]) ?? "set";
    const result = await link.call("lseek", { fd: args.at(0).integer, offset: args.at(1).size, whence });
    return { result, value: result.position, lines: [`${result.position}`] };
  },
};

const truncate: Command = {
  name: "truncate",
  parameters: "FD SIZE",
  summary: "cut an open file, or extend it with zeros",
  async run(args, workspace) {
    const fd = args.at(0).integer;
    const result = await workspace.link.call("truncate", { fd, size: args.at(1).size });
    markDirty(workspace, fd);
    return { result };
  },
};

const PUBLISH_OPTIONS = {
  "--if-version VERSION": "fail unless this is still the file's version",
  "--force": "publish even though a write failed",
};

const close: Command = {
  name: "close",
  parameters: "FD",
  options: PUBLISH_OPTIONS,
  summary: "publish a descriptor's writes, all at once, and close it",
  details: ["If the server can't take them, the proxy keeps the bytes: see `help unsent`."],
  run: (args, workspace) => publish("close", args, workspace),
};

const sync: Command = {
  name: "sync",
  parameters: "FD",
  options: PUBLISH_OPTIONS,
  summary: "publish a descriptor's writes, and keep it open",
  run: (args, workspace) => publish("sync", args, workspace),
};

const abort: Command = {
  name: "abort",
  parameters: "FD",
  summary: "close a descriptor and drop its unpublished writes",
  async run(args, { link, descriptors }) {
    const fd = args.at(0).integer;
    const result = await link.call("abort", { fd });
    descriptors.delete(fd);
    return { result };
  },
};

const fds: Command = {
  name: "fds",
  parameters: "",
  summary: "list the open descriptors",
  run(_, { descriptors }) {
    const entries = [...descriptors].map(([fd, descriptor]) => ({ fd, ...descriptor }));
    const rows = entries.map(({ fd, mode, dirty, path }) => [fd, mode, dirty ? "unpublished" : "-", quote(path)]);
    const lines = rows.length > 0 ? table([["FD", "MODE", "WRITES", "PATH"], ...rows]) : ["no file is open"];
    return { result: { entries }, lines };
  },
};

export const DESCRIPTOR_COMMANDS: CommandGroup = {
  title: "Open files",
  commands: [open, read, write, lseek, truncate, sync, close, abort, fds],
};

function markDirty({ descriptors }: Workspace, fd: number): void {
  const descriptor = descriptors.get(fd);
  if (descriptor) descriptor.dirty = true;
}

async function publish(method: "close" | "sync", args: Arguments, workspace: Workspace): Promise<Outcome> {
  const { link, descriptors } = workspace;
  const fd = args.at(0).integer;
  const params = { fd, ifVersion: args.option("--if-version")?.integer, force: args.flag("--force") };
  const descriptor = descriptors.get(fd);
  const wasDirty = descriptor?.dirty ?? false;
  let result: Published;
  try {
    result = await link.call(method, params);
  } catch (error) {
    // A failed commit ends the descriptor, and a refusal leaves it open. Only the proxy knows which this was.
    if (await link.call("lseek", { fd, offset: 0, whence: "cur" }).catch(() => false)) {
      const ways = `\`${method} ${fd} --force\` publishes it despite a failed write; \`abort ${fd}\` drops it`;
      throw new AdvisedError(error, [`Descriptor ${fd} is still open: ${ways}.`]);
    }
    descriptors.delete(fd);
    throw wasDirty ? new AdvisedError(error, await unsentAdvice(error, workspace)) : error;
  }
  if (method === "close") descriptors.delete(fd);
  else if (descriptor) descriptor.dirty = false;
  const isPublished = wasDirty && !descriptor?.unlinked;
  return {
    result,
    value: result.version,
    lines: isPublished ? [`published version ${result.version}`] : [],
    warnings: descriptor && overwriteWarnings(result, descriptor.path, workspace),
  };
}
