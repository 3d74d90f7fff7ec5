import type { Hit } from "../../protocol/client_methods.ts";
import { LarderError } from "../../protocol/errors.ts";
import { normalisePath } from "../../protocol/paths.ts";
import { counted, formatSize } from "../../protocol/units.ts";
import { cancellable } from "../cancelling.ts";
import type { Command, CommandGroup } from "../command.ts";
import { quote } from "../escaping.ts";
import { formatTime, table } from "../format.ts";
import { AdvisedError } from "../output.ts";
import { staleWarnings } from "../publishing.ts";
import { expandHome, locally, saveFile } from "../transfer/local_files.ts";
import { Progress } from "../transfer/progress.ts";
import type { Workspace } from "../workspace.ts";

const find: Command = {
  name: "find",
  parameters: "PATTERN",
  options: { "--ttl HOPS": "how many links away to ask; 1 is the direct neighbours" },
  summary: "find files in the mesh by name or glob",
  details: [
    "A pattern with no slash matches names in any directory; one with a slash matches whole paths, from the root.",
    "It may hold *, ?, [a-z] and **. Where several origins have one path, the last column compares them.",
  ],
  async run(args, { client }) {
    const result = await client.find(args.at(0).text, { ttl: args.option("--ttl")?.integer });
    const warnings = result.truncated
      ? ["there may be more: too many matched, or a member did not answer in time"]
      : [];
    return { result, lines: [...hitTable(result.hits), counted(result.hits.length, "hit")], warnings };
  },
};

const obtain: Command = {
  name: "obtain",
  parameters: "NAME [ORIGIN]",
  options: { "--to LOCAL": "also save it as this local file" },
  summary: "bring another member's file into the cache",
  details: [
    "NAME is the file's path at its origin. With no ORIGIN it is looked for, and may also be a bare name.",
    "Read it afterwards with  cat PATH --origin ORIGIN,  or  open PATH --origin ORIGIN.",
  ],
  async run(args, workspace, signal) {
    const [name, named] = [args.at(0).text, args.optional(1)?.text];
    const { path, origin } = named === undefined ? await locate(name, workspace) : { path: name, origin: named };
    await using file = await workspace.client.open(path, { origin });
    using progress = new Progress(workspace.output);
    progress.expect(file.size);
    const local = args.option("--to")?.text;
    if (local === undefined) {
      for await (const piece of cancellable(file.readable, signal)) progress.advance(piece.length);
    } else {
      await locally(local, () => saveFile(file.readable, { path: expandHome(local), isNamed: true, progress, signal }));
    }
    const { version, size, stale } = file;
    return {
      result: { origin, path: normalisePath(path), version, size, stale: stale || undefined },
      lines: [`obtained ${quote(path)} of ${quote(origin)}: version ${version}, ${formatSize(size)}`],
      warnings: staleWarnings(file, path),
    };
  },
};

const peers: Command = {
  name: "peers",
  parameters: "",
  summary: "list this member's neighbours in the mesh",
  async run(_, { client }) {
    const result = await client.peers();
    const { name, url, neighbours, counts } = result;
    const rows = neighbours.map(({ name, url = "-", connected, problem }) => [
      quote(name),
      url,
      connected ? "connected" : `away${problem ? ` (${problem})` : ""}`,
    ]);
    const moved = `${formatSize(counts.bytesFetched)} fetched from members, ${formatSize(counts.bytesServed)} served`;
    return {
      result,
      lines: [
        ...rows.length > 0 ? table([["NAME", "ADDRESS", "LINK"], ...rows]) : [],
        `this is ${quote(name)} at ${url}: ${counted(neighbours.length, "neighbour")}, ${moved}`,
      ],
    };
  },
};

export const MESH_COMMANDS: CommandGroup = { title: "The mesh", commands: [find, obtain, peers] };

/** The one file that `name` can mean. Origins that hold the same content at one path are as good as each other. */
async function locate(name: string, { client }: Workspace): Promise<Hit> {
  const { hits } = await client.find(name);
  const exact = hits.filter(({ path }) => path === normalisePath(name));
  const files = newestOfEach(exact.length > 0 ? exact : hits);
  if (files.length === 0) {
    const error = new LarderError("ENOENT", `obtain ${name}: no member has it`);
    throw new AdvisedError(error, [`If its origin is away, name that:  obtain ${quote(name)} ORIGIN`]);
  }
  if (files.every(({ path, hash }) => path === files[0].path && hash && hash === files[0].hash) || files.length === 1) {
    return files[0];
  }
  const error = new LarderError("EINVAL", `obtain ${name}: ${files.length} different files match; choose one`);
  throw new AdvisedError(error, files.slice(0, 10).map(({ path, origin }) => `obtain ${quote(path)} ${quote(origin)}`));
}

/** One hit for each origin and path: the master, or else the highest version. The latest to be modified is first. */
function newestOfEach(hits: Hit[]): Hit[] {
  return [...Map.groupBy(hits, ({ origin, path }) => JSON.stringify([origin, path])).values()]
    .map((same) => same.toSorted((a, b) => Number(b.master) - Number(a.master) || b.version - a.version)[0])
    .sort((a, b) => b.mtime - a.mtime);
}

function hitTable(hits: Hit[]): string[] {
  if (hits.length === 0) return [];
  const rows = [...Map.groupBy(hits, ({ path }) => path).values()].flatMap((same) => {
    const files = newestOfEach(same);
    return same.map((hit) => [
      quote(hit.origin),
      quote(hit.holder),
      hit.master ? "master" : "copy",
      hit.version,
      formatSize(hit.size),
      formatTime(hit.mtime),
      quote(hit.path),
      compare(hit, files),
    ]);
  });
  return table([["ORIGIN", "HOLDER", "KIND", "VERSION", "SIZE", "MODIFIED", "PATH"], ...rows], { right: [4] });
}

/** How a hit stands among `files`, the origins' files at its path. */
function compare(hit: Hit, files: Hit[]): string {
  const own = files.find(({ origin }) => origin === hit.origin)!;
  if (hit.version !== own.version) return "out of date";
  if (files.length === 1) return "";
  const [newest] = files;
  if (own === newest) return "newest";
  const age = own.mtime === newest.mtime ? "as new" : "older";
  if (own.size === newest.size && !(own.hash && newest.hash)) return `${age}, content not compared`;
  return `${age}, ${own.size === newest.size && own.hash === newest.hash ? "same" : "different"} content`;
}
