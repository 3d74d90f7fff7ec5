import { KiB } from "../../protocol/limits.ts";
import { formatSize } from "../../protocol/units.ts";
import { cancellable, releasing } from "../cancelling.ts";
import type { Command, CommandGroup } from "../command.ts";
import { quote } from "../escaping.ts";
import { staleWarnings } from "../publishing.ts";
import { Download } from "../transfer/download.ts";
import { expandHome } from "../transfer/local_files.ts";
import { copyTree } from "../transfer/tree.ts";
import { Upload } from "../transfer/upload.ts";

const cat: Command = {
  name: "cat",
  parameters: "PATH",
  options: {
    "--version VERSION": "this version from the file's history",
    "--origin ORIGIN": "the file of this member of the mesh",
  },
  summary: "show a file",
  details: [
    "A pipe or a file gets the exact bytes. A terminal gets them escaped, and only the start of a binary file.",
  ],
  async run(args, { client, output }, signal) {
    const { path } = args.at(0);
    const which = { version: args.option("--version")?.integer, origin: args.option("--origin")?.text };
    const file = await client.open(path, which);
    await using _ = releasing(file, signal);
    const warnings = staleWarnings(file, path);
    if (output.isTerminal && !output.json && file.size > KiB) {
      const start = await file.read(KiB, { offset: 0 });
      if (start.includes(0)) {
        await output.content(ReadableStream.from([start.subarray(0, 128)]), { exact: false });
        const note = `${quote(path)} is binary, so that was only the start of its ${formatSize(file.size)}`;
        return { result: {}, warnings: [...warnings, `${note}; get saves all of it`] };
      }
    }
    return { ...await output.content(cancellable(file.readable, signal), { exact: true }), warnings };
  },
};

const TREE_OPTIONS = { "-r": "changes nothing: a directory is always copied with all that is in it" };
const TREE_DETAILS = [
  "If the target is an existing directory, the copy goes inside it; name the source as DIR/. to merge instead.",
  "Symbolic links in a tree, permissions and modification times are kept. Each file appears whole or not at all.",
];

const get: Command = {
  name: "get",
  parameters: "REMOTE [LOCAL]",
  options: { "--version VERSION": "this version from the file's history", ...TREE_OPTIONS },
  summary: "copy a file or a tree to this machine",
  details: TREE_DETAILS,
  run(args, workspace, signal) {
    const ends = { from: args.at(0).path, to: expandHome(args.optional(1)?.text ?? ".") };
    return copyTree(
      new Download(workspace, { ...ends, version: args.option("--version")?.integer }),
      workspace,
      signal,
    );
  },
};

const put: Command = {
  name: "put",
  parameters: "LOCAL [REMOTE]",
  options: TREE_OPTIONS,
  summary: "copy a file or a tree from this machine",
  details: TREE_DETAILS,
  run(args, workspace, signal) {
    const ends = { from: expandHome(args.at(0).text), to: args.optional(1)?.path ?? workspace.directory };
    return copyTree(new Upload(workspace, ends), workspace, signal);
  },
};

export const CONTENT_COMMANDS: CommandGroup = { title: "Whole files", commands: [cat, get, put] };
