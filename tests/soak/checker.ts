import { formatSize } from "../../protocol/units.ts";
import { type Audit, type Event, eventsOf, type Read, type Write } from "./history.ts";
import { TREND_NEEDS_MS, trendsOf } from "./trends.ts";

export interface Violation {
  kind: "lost close" | "stale open" | "torn read" | "cache overrun" | "growth" | "unexplained error";
  detail: string;
}

export interface Rules {
  /** By proxy: for how long it may miss a close through another. 0 if it is not named. */
  staleness: Record<string, number>;
}

const MEMORY_GROWTH = 1.15;
const DESCRIPTOR_GROWTH = 16;
/** The runtime opens a few only when it first needs them. */
const DESCRIPTOR_GROWTH_AT_REST = 4;

type Acknowledged = Write & { version: number };

/** Finds every broken promise in a history. It relies on files never being renamed, so that their versions only rise. */
export function check(events: Event[], rules: Rules): Violation[] {
  const writes = Map.groupBy(eventsOf(events, "write"), ({ path }) => path);
  const reads = Map.groupBy(eventsOf(events, "read"), ({ path }) => path);
  const audits = Map.groupBy(eventsOf(events, "audit"), ({ path }) => path);
  const violations = [...new Set([...writes.keys(), ...reads.keys(), ...audits.keys()])].flatMap((path) => {
    const acknowledged = (writes.get(path) ?? []).filter((write): write is Acknowledged => write.version !== undefined);
    return [
      ...lostCloses(acknowledged, audits.get(path) ?? []),
      ...sharedVersions(acknowledged),
      ...staleOpens(acknowledged, reads.get(path) ?? [], rules),
      ...tornReads(writes.get(path) ?? [], reads.get(path) ?? []),
    ];
  });
  return [...violations, ...damagedUnsent(events), ...overruns(events), ...growth(events), ...unexplained(events)];
}

/** History is trimmed from its old end, so only a version older than all that are listed may be missing. */
function* lostCloses(writes: Acknowledged[], audits: Audit[]): Generator<Violation> {
  const lists = audits.map(({ start, versions }) => ({
    start,
    listed: new Set(versions),
    oldest: versions.length > 0 ? Math.min(...versions) : 0,
  }));
  for (const { path, version, end, via } of writes) {
    if (lists.some(({ start, listed, oldest }) => start > end && version > oldest && !listed.has(version))) {
      yield { kind: "lost close", detail: `${path}: the server lacks version ${version}, closed through ${via}` };
    }
  }
}

/** An audit can't show that a version was given out twice. A retry may repeat one, but with the same bytes. */
function* sharedVersions(writes: Acknowledged[]): Generator<Violation> {
  for (const [version, [{ path, hash }, ...others]] of Map.groupBy(writes, ({ version }) => version)) {
    if (others.every((other) => other.hash === hash)) continue;
    yield { kind: "lost close", detail: `${path}: different closes were acknowledged as version ${version}` };
  }
}

function* staleOpens(writes: Acknowledged[], reads: Read[], { staleness }: Rules): Generator<Violation> {
  for (const { path, via, start, version, isOld } of reads) {
    const isDue = (write: Write) => write.end < start - (write.via === via ? 0 : staleness[via] ?? 0);
    const missed = isOld ? undefined : writes.find((write) => write.version > version && isDue(write));
    if (!missed) continue;
    const after = `${Math.round(start - missed.end)} ms after ${missed.via} acknowledged ${missed.version}`;
    yield { kind: "stale open", detail: `${path}: ${via} gave version ${version}, ${after}` };
  }
}

/** A version has the bytes of its close. Where that close went unanswered, it has those of any, but always the same. */
function* tornReads(writes: Write[], reads: Read[]): Generator<Violation> {
  const written = new Set(writes.map(({ hash }) => hash));
  const hashOf = new Map(writes.map(({ version, hash }) => [version, hash]));
  for (const { path, via, version, hash } of reads) {
    if (hash === undefined) continue;
    if (written.has(hash) && !hashOf.has(version)) hashOf.set(version, hash);
    if (hashOf.get(version) === hash) continue;
    const bytes = written.has(hash) ? "another version's bytes" : "bytes that nobody wrote";
    yield { kind: "torn read", detail: `${path}: ${via} gave ${bytes} as version ${version}` };
  }
}

/** A retry is recorded as a write too, so only the writes before an unsent file is first seen can account for it. */
function* damagedUnsent(events: Event[]): Generator<Violation> {
  const closed = new Set<string>();
  for (const event of events) {
    if (event.kind === "write") closed.add(event.hash);
    if (event.kind !== "unsent" || closed.has(event.hash)) continue;
    yield { kind: "torn read", detail: `${event.path}: ${event.via} keeps unsent bytes that nobody wrote` };
  }
}

function* overruns(events: Event[]): Generator<Violation> {
  for (const { via, bytes, limit } of eventsOf(events, "usage")) {
    if (bytes > limit) yield { kind: "cache overrun", detail: `${via} held ${bytes} bytes, with a limit of ${limit}` };
  }
}

function* growth(events: Event[]): Generator<Violation> {
  for (const { via, span, before, after, atRest: [first, last] } of trendsOf(events)) {
    if (last > first + DESCRIPTOR_GROWTH_AT_REST) {
      yield { kind: "growth", detail: `${via} went from ${first} to ${last} descriptors at rest` };
    }
    if (span < TREND_NEEDS_MS) continue;
    if (after.memory > before.memory * MEMORY_GROWTH) {
      yield { kind: "growth", detail: `${via} went from ${formatSize(before.memory)} to ${formatSize(after.memory)}` };
    }
    if (after.descriptors > before.descriptors + DESCRIPTOR_GROWTH) {
      yield { kind: "growth", detail: `${via} went from ${before.descriptors} to ${after.descriptors} descriptors` };
    }
  }
}

function* unexplained(events: Event[]): Generator<Violation> {
  for (const { via, cause, message, expected } of eventsOf(events, "failure")) {
    if (!expected) yield { kind: "unexplained error", detail: `${via}: ${cause}: ${message}` };
  }
}
