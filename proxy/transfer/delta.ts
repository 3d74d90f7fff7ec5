import { Outline, RECORD_BYTES, type Span, spansOf } from "../../protocol/chunking.ts";
import type { ByteSource } from "../../protocol/content.ts";
import { nextTurn } from "../../protocol/clock.ts";

/** `length` bytes at `offset` in the new file are the same as those at `from` in the basis. */
export interface Reuse {
  offset: number;
  from: number;
  length: number;
}

/** A file's outline, on this side of the link or the other. */
export interface OutlineSource {
  groups(): Promise<Uint8Array>;
  /** The chunk records of at most `GROUPS_PER_CALL` groups. */
  chunks(groups: number[]): Promise<Uint8Array[]>;
}

const GROUPS_PER_CALL = 64;
/** How many of the basis's chunks are compared, at most: those of about 4 GiB. It bounds the memory of a plan. */
const MAX_BASIS_CHUNKS = 500_000;

export function localOutline(source: ByteSource): OutlineSource {
  let outline: Promise<Outline> | undefined;
  const built = (): Promise<Outline> => outline ??= Outline.of(source);
  return {
    groups: async () => (await built()).groups,
    chunks: (groups) => built().then((outline) => groups.map((index) => outline.chunksOf(index))),
  };
}

/** Finds what `target` shares with `basis`, in order. Only groups that the two don't share are compared by chunk. */
export async function planDelta(target: OutlineSource, basis: OutlineSource): Promise<Reuse[]> {
  const [wanted, had] = (await Promise.all([target.groups(), basis.groups()])).map((records) => spansOf(records));
  const found: Reuse[] = [];
  const groups = new Finder();
  groups.add(had);
  const unmatched = groups.match(wanted, found);
  if (unmatched.length > 0) {
    const wantedKeys = new Set(wanted.map(({ key }) => key));
    const spare = had.flatMap(({ key }, index) => wantedKeys.has(key) ? [] : [index]);
    const chunks = new Finder();
    for await (const spans of chunksOf(basis, had, spare)) {
      chunks.add(spans);
      if (chunks.size >= MAX_BASIS_CHUNKS) break;
    }
    if (chunks.size > 0) { for await (const spans of chunksOf(target, wanted, unmatched)) chunks.match(spans, found); }
  }
  return found.sort((a, b) => a.offset - b.offset).reduce(append, []);
}

async function* chunksOf(source: OutlineSource, groups: Span[], indexes: number[]): AsyncGenerator<Span[]> {
  for (let start = 0; start < indexes.length; start += GROUPS_PER_CALL) {
    if (start > 0) await nextTurn();
    const batch = indexes.slice(start, start + GROUPS_PER_CALL);
    const records = await source.chunks(batch);
    yield batch.flatMap((index, at) => spansOf(records[at] ?? new Uint8Array(), groups[index].offset));
  }
}

/** Finds spans of the basis by their content. */
class Finder {
  #byKey = new Map<string, number>();
  #byOffset = new Map<number, string>();

  get size(): number {
    return this.#byOffset.size;
  }

  add(spans: Span[]): void {
    for (const { key, offset } of spans) {
      if (!this.#byKey.has(key)) this.#byKey.set(key, offset);
      this.#byOffset.set(offset, key);
    }
  }

  /** Adds the spans that the basis has to `found`, and returns the indexes of the others. */
  match(spans: Span[], found: Reuse[]): number[] {
    const unmatched: number[] = [];
    spans.forEach(({ key, offset, length }, index) => {
      // Where content repeats, keeping the last match's shift gives one long run rather than many short ones.
      const last = found.at(-1);
      const inStep = offset + (last ? last.from - last.offset : 0);
      const from = this.#byOffset.get(inStep) === key ? inStep : this.#byKey.get(key);
      if (from === undefined) unmatched.push(index);
      else append(found, { offset, from, length });
    });
    return unmatched;
  }
}

function append(runs: Reuse[], next: Reuse): Reuse[] {
  const last = runs.at(-1);
  if (last && last.offset + last.length === next.offset && last.from + last.length === next.from) {
    last.length += next.length;
  } else runs.push({ ...next });
  return runs;
}

/** How many groups these records describe. */
export function groupCount(records: Uint8Array): number {
  return records.length / RECORD_BYTES;
}
