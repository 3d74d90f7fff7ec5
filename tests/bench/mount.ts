import assert from "node:assert/strict";
import { globSync } from "node:fs";
import { pause } from "../../protocol/clock.ts";
import { MiB } from "../../protocol/limits.ts";
import { decode } from "../support/data.ts";
import { until } from "../support/expect.ts";
import { PROJECT } from "../support/process.ts";
import { REFERENCE_LINK } from "../support/relay.ts";
import { RpcClient } from "../support/rpc_client.ts";
import { scratch } from "../support/scratch.ts";
import { sh } from "../system/mount/site.ts";
import { barChart } from "./mount/chart.ts";
import { type Contender, CONTENDERS } from "./mount/contenders.ts";
import { formatTime, median, printTable, timed, verdict } from "./report.ts";
import { plantFile } from "./site.ts";

const [SOURCE_FILES, SOURCE_BYTES, BIG_BYTES, NEW_FILES] = [200, 2 * MiB, 64 * MiB, 50];
const WARM_RUNS = 3;
/** Longer than a lease, so that the kernel has to ask for every name again. */
const IDLE_MS = 6_000;

/** `share` is the part of rclone's time that Larder aims for. Without one, it aims for two round trips a file. */
const WORKS = {
  cold: { title: "tar of 200 source files (2 MiB), cold", share: 0.1 },
  warm: { title: "The same, warm", share: 0.5 },
  idle: { title: "The same, warm, after 6 s idle", share: 0.5 },
  big: { title: "64 MiB, warm", share: 0.5 },
  edit: { title: "4-byte edit of 64 MiB, until stored", share: 0.1 },
  create: { title: "50 new small files, until stored", share: undefined },
  exclusive: { title: "The same, with O_EXCL", share: undefined },
};
type Work = keyof typeof WORKS;

/** `calls` counts Larder's requests to its server. */
type Results = Record<Work, { ms: number; calls?: number }>;

/** Larder, rclone and sshfs, one after another, each with a server and a link of its own. */
export async function benchMount() {
  const names = Object.keys(CONTENDERS) as Contender[];
  const results = {} as Record<Contender, Results>;
  for (const name of names) results[name] = await measure(name);

  const works = Object.keys(WORKS) as Work[];
  const rows = works.map((work) => {
    const { title, share } = WORKS[work];
    const { ms, calls } = results.Larder[work];
    const figure = share ? ms / results.rclone[work].ms : calls! / NEW_FILES;
    const target = share ? `${share} × rclone's time` : "2 round trips a file";
    const times = names.map((name) => formatTime(results[name][work].ms));
    return [title, ...times, target, `${verdict(figure <= (share ?? 2))}: ${figure.toFixed(2)}`];
  });
  printTable("Mounts on the reference link: 40 ms, 100 Mbit/s", ["Work", ...names, "Target", ""], rows);

  const panels = works.map((work) => ({
    title: WORKS[work].title,
    times: Object.fromEntries(names.map((name) => [name, results[name][work].ms])),
  }));
  const heading = `${REFERENCE_LINK.roundTrip} ms, ${
    REFERENCE_LINK.rate / 1e6
  } Mbit/s. Shorter is better; each group has its own scale.`;
  await Deno.writeTextFile(`${PROJECT}docs/mount-benchmark.svg`, barChart(heading, panels));
}

async function measure(name: Contender): Promise<Results> {
  await using resources = new AsyncDisposableStack();
  const directory = resources.use(scratch());
  const [root, mount, cache] = ["root", "mount", "cache"].map((part) => directory.join(part));
  await sh(`mkdir -p ${mount} ${cache} ${root}/{create,exclusive}`);
  await plantSources(`${root}/src`);
  await plantFile(root, "big", BIG_BYTES);
  const proxyUrl = await CONTENDERS[name]({ root, mount, cache, resources });
  const proxy = proxyUrl ? resources.use(await RpcClient.connect(proxyUrl)) : undefined;
  const requests = async () => (await proxy?.call("stats", {}))?.requests;

  /** Timed by the shell, so that starting it doesn't count. */
  const time = async (script: string) => {
    const [start, end] = (await sh(`cd ${mount}; echo $EPOCHREALTIME; ${script}; echo $EPOCHREALTIME`)).split("\n");
    return { ms: 1000 * (Number(end) - Number(start)) };
  };
  const warm = async (script: string) => {
    const runs = [];
    while (runs.length < WARM_RUNS) runs.push((await time(script)).ms);
    return { ms: median(runs) };
  };
  const same = async (script: string) =>
    assert.equal(await sh(`cd ${mount}; ${script}`), await sh(`cd ${root}; ${script}`));
  const untilStored = async (script: string, isStored: () => boolean) => {
    const before = await requests();
    const { ms } = await time(script);
    const waited = await timed(() => until("the server has it", isStored));
    return { ms: ms + waited, calls: before === undefined ? undefined : (await requests())! - before };
  };
  const newFiles = async (folder: string, options: string) => {
    await sh(`ls ${mount}/${folder}`);
    const numbers = Array.from({ length: NEW_FILES }, (_, n) => n);
    const script = `${options} for n in ${numbers.join(" ")}; do echo "file $n" > ${folder}/$n; done`;
    return await untilStored(script, () => numbers.every((n) => textAt(`${root}/${folder}/${n}`) === `file ${n}\n`));
  };

  // tar reads nothing when it writes straight to /dev/null.
  const tar = "tar -c src | cat > /dev/null";
  const cold = await time(tar);
  const warmTar = await warm(tar);
  await pause(IDLE_MS);
  const idle = await time(tar);
  await same("cat src/0/* | sha256sum; find src -type f | wc -l");
  await same("sha256sum big");
  const big = await warm("cat big > /dev/null");
  const edit = await untilStored(
    `printf four | dd of=big bs=4 seek=${BIG_BYTES / 8} conv=notrunc status=none`,
    () =>
      textAt(`${root}/big`, BIG_BYTES / 2)?.startsWith("four") === true &&
      Deno.statSync(`${root}/big`).size === BIG_BYTES,
  );
  const [create, exclusive] = [await newFiles("create", ""), await newFiles("exclusive", "set -C;")];
  return { cold, warm: warmTar, idle, big, edit, create, exclusive };
}

/** Cuts the project's own source into equal files in ten directories, so that they compress as real code does. */
async function plantSources(directory: string) {
  const text = globSync(`${PROJECT}{protocol,proxy,server}/**/*.ts`).sort().map((path) => Deno.readTextFileSync(path))
    .join("");
  const source = text.repeat(Math.ceil(SOURCE_BYTES / text.length));
  const size = Math.floor(SOURCE_BYTES / SOURCE_FILES);
  for (let n = 0; n < SOURCE_FILES; n++) {
    await Deno.mkdir(`${directory}/${n % 10}`, { recursive: true });
    await Deno.writeTextFile(`${directory}/${n % 10}/${n}.ts`, source.slice(n * size, (n + 1) * size));
  }
}

/** A few bytes of a file that may be missing. */
function textAt(path: string, offset = 0): string | undefined {
  try {
    using file = Deno.openSync(path);
    file.seekSync(offset, Deno.SeekMode.Start);
    const bytes = new Uint8Array(16);
    return decode(bytes.subarray(0, file.readSync(bytes) ?? 0));
  } catch (error) {
    if (error instanceof Deno.errors.NotFound) return undefined;
    throw error;
  }
}

if (import.meta.main) await benchMount();
