import { LarderError } from "../../protocol/errors.ts";
import { formatSize } from "../../protocol/units.ts";
import { collect } from "../cancelling.ts";
import type { Command, CommandGroup } from "../command.ts";
import { quote } from "../escaping.ts";
import { formatTime, table } from "../format.ts";
import { AdvisedError } from "../output.ts";
import { overwriteWarnings } from "../publishing.ts";
import { expandHome, locally, saveFile } from "../transfer/local_files.ts";
import { Progress } from "../transfer/progress.ts";

const history: Command = {
  name: "history",
  parameters: "PATH",
  summary: "list a file's versions, newest first",
  details: ["cat, get and open take --version to read one of them."],
  async run(args, { client }, signal) {
    const versions = await collect(client.history(args.at(0).path), signal);
    const rows = versions.map(({ version, size, mtime, by }) => [version, formatSize(size), formatTime(mtime), by]);
    const lines = rows.length > 0 ? table([["VERSION", "SIZE", "MODIFIED", "BY"], ...rows], { right: [1] }) : [];
    return { result: { versions }, lines };
  },
};

const restore: Command = {
  name: "restore",
  parameters: "PATH VERSION",
  summary: "publish an old version's content as a new version",
  async run(args, { client }) {
    const result = await client.restore(args.at(0).path, args.at(1).integer);
    return { result, value: result.version, lines: [`published version ${result.version}`] };
  },
};

const unsent: Command = {
  name: "unsent",
  aliases: ["unsent list"],
  parameters: "",
  summary: "list the files whose close failed",
  details: ["The proxy keeps their bytes, through restarts, until each is retried or discarded."],
  async run(_, { client }, signal) {
    const entries = await collect(client.listUnsent(), signal);
    const rows = entries.map(({ id, size, path, reason }) => [id, formatSize(size), quote(path), reason]);
    const lines = rows.length > 0
      ? table([["ID", "SIZE", "PATH", "REASON"], ...rows], { right: [1] })
      : ["nothing is unsent"];
    return { result: { entries }, lines };
  },
};

const retry: Command = {
  name: "unsent retry",
  parameters: "ID [PATH]",
  options: { "--if-version VERSION": "replace this version, though it is not the one that was edited" },
  summary: "publish an unsent file, under its own name or as PATH",
  async run(args, workspace, signal) {
    const { client } = workspace;
    const id = args.at(0).text;
    const options = { path: args.optional(1)?.path, ifVersion: args.option("--if-version")?.integer };
    const path = options.path ?? (await collect(client.listUnsent(), signal)).find((entry) => entry.id === id)?.path;
    try {
      const result = await client.retryUnsent(id, options);
      const lines = [`published version ${result.version}`];
      return { result, value: result.version, lines, warnings: overwriteWarnings(result, path ?? "", workspace) };
    } catch (error) {
      if (!(error instanceof LarderError) || error.errno !== "ESTALE" || path === undefined) throw error;
      const current = await client.stat(path).then(({ version }) => version, () => 0);
      const retry = `unsent retry ${id}${options.path === undefined ? "" : ` ${quote(args.at(1).text)}`}`;
      throw new AdvisedError(error, [
        `  to keep both:    unsent retry ${id} NEW_PATH`,
        `  to replace it:   ${retry} --if-version ${current}`,
      ]);
    }
  },
};

const save: Command = {
  name: "unsent save",
  parameters: "ID LOCAL",
  summary: "copy an unsent file's bytes to a local file",
  async run(args, { client, output }, signal) {
    const local = expandHome(args.at(1).text);
    await using file = await client.openUnsent(args.at(0).text);
    using progress = new Progress(output);
    progress.expect(file.size);
    await locally(local, () => saveFile(file.readable, { path: local, isNamed: true, progress, signal }));
    return { result: { bytes: file.size }, lines: [`saved ${formatSize(file.size)} as ${quote(local)}`] };
  },
};

const discard: Command = {
  name: "unsent discard",
  parameters: "ID",
  summary: "delete an unsent file for good",
  run: async (args, { link }) => ({ result: await link.call("unsent.discard", { id: args.at(0).text }) }),
};

export const VERSION_COMMANDS: CommandGroup = {
  title: "History and unsent files",
  commands: [history, restore, unsent, retry, save, discard],
};
