/** Times are `performance.now()` in the soak's own process, so they can be compared with one another. */
export type Event = Write | Read | Unsent | Audit | Usage | Sample | Rest | Fault | Failure;

/** A close that carried `hash`. With no version it failed, and may or may not have taken effect. */
export interface Write {
  kind: "write";
  via: string;
  path: string;
  hash: string;
  start: number;
  end: number;
  version?: number;
}

/** A `stat`, or an open whose bytes, if they all came, had `hash`. An old version was asked for by number. */
export interface Read {
  kind: "read";
  via: string;
  path: string;
  start: number;
  version: number;
  hash?: string;
  isOld?: boolean;
}

/** The bytes that a proxy kept of a failed close. */
export interface Unsent {
  kind: "unsent";
  via: string;
  path: string;
  hash: string;
}

/** The versions that the server itself lists for a file. */
export interface Audit {
  kind: "audit";
  path: string;
  start: number;
  versions: number[];
}

/** What a cache's files added up to. */
export interface Usage {
  kind: "usage";
  via: string;
  at: number;
  bytes: number;
  limit: number;
}

/** One process's resident memory and open descriptors. */
export interface Sample {
  kind: "sample";
  via: string;
  pid: number;
  at: number;
  memory: number;
  descriptors: number;
}

/** One process's open descriptors while it has no client, before the work or after it. */
export interface Rest {
  kind: "rest";
  via: string;
  descriptors: number;
}

export interface Fault {
  kind: "fault";
  via: string;
  at: number;
  fault: string;
}

/** An error. It is `expected` if the faults explain it. */
export interface Failure {
  kind: "failure";
  via: string;
  at: number;
  cause: string;
  message: string;
  expected: boolean;
}

/** Everything that happened in a soak, in memory for the checker and in a file for whoever looks into a violation. */
export class History {
  readonly events: Event[] = [];

  record(event: Event) {
    this.events.push(event);
  }

  async save(path: string) {
    const lines = ReadableStream.from(this.events.values().map((event) => `${JSON.stringify(event)}\n`));
    await Deno.writeTextFile(path, lines);
  }
}

export function eventsOf<K extends Event["kind"]>(events: Event[], kind: K) {
  return events.filter((event): event is Extract<Event, { kind: K }> => event.kind === kind);
}
