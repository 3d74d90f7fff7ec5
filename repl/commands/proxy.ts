import { pagesOf } from "../../client/link.ts";
import type { CacheEntry, Hit, ProxyStats } from "../../protocol/client_methods.ts";
import { mode as modes, type Ttr } from "../../protocol/schemas.ts";
import { counted, formatDuration, formatSize, parseDuration } from "../../protocol/units.ts";
import { collect } from "../cancelling.ts";
import type { Command, CommandGroup } from "../command.ts";
import { quote } from "../escaping.ts";
import { table } from "../format.ts";

const cache: Command = {
  name: "cache",
  parameters: "",
  summary: "list the copies in the proxy's cache",
  details: [
    "A copy is valid, expired (its time-to-refresh has run out) or invalid (a newer version exists).",
    "LEFT is the time until it expires. A private copy holds writes that are not published.",
    "A peer also lists its masters: the files in its own directory.",
  ],
  async run(_, { link }, signal) {
    const pages = await collect(pagesOf((cursor) => link.call("cache.list", { cursor })), signal);
    const { limit, used } = pages.at(-1)!;
    const entries = pages.flatMap((page) => page.entries);
    const total = `${counted(entries.length, "copy", "copies")}, ${formatSize(used)} of ${formatSize(limit)}`;
    const { isOrigin, name } = await link.call("peers", {});
    if (!isOrigin) return { result: { limit, used, entries }, lines: [...cacheTable(entries), total] };
    const { hits, truncated } = await link.call("find", { pattern: "*", ttl: 0 });
    const masters = hits.filter(({ master }) => master);
    const own = `${truncated ? "at least " : ""}${counted(masters.length, "master")} of ${quote(name)}`;
    return { result: { limit, used, entries, masters }, lines: [...cacheTable(entries, masters), `${own}; ${total}`] };
  },
};

const stats: Command = {
  name: "stats",
  parameters: "",
  summary: "show the proxy's state and counters",
  async run(_, { client }) {
    const result = await client.stats();
    return { result, lines: statsTable(result) };
  },
};

const mode: Command = {
  name: "mode",
  parameters: "[check|push|pull]",
  summary: "show or change how the proxy keeps its copies fresh",
  details: [
    "check asks the server at every open. push is as strict, but the server says when a copy is out of date.",
    "pull trusts a copy for its time-to-refresh. A change applies to all of the proxy's clients, until it restarts.",
  ],
  async run(args, { client }) {
    const result = await client.settings({ mode: args.optional(0)?.oneOf(modes.options) });
    return { result, value: result.mode, lines: [result.mode] };
  },
};

const ttr: Command = {
  name: "ttr",
  parameters: "[DURATION|never|server]",
  summary: "show or change the time-to-refresh of pull mode",
  details: ["A duration is written as 500ms, 30s or 2m. never turns checking off; server goes back to the server's."],
  async run(args, { client }) {
    const text = args.optional(0)?.text.toLowerCase();
    const result = await client.settings({ ttr: text === undefined ? undefined : parseTtr(text) });
    const shown = result.ttr === "never" ? "never" : formatDuration(result.ttr);
    return { result, value: result.ttr === "never" ? "never" : `${result.ttr}ms`, lines: [shown] };
  },
};

export const PROXY_COMMANDS: CommandGroup = { title: "The proxy", commands: [cache, stats, mode, ttr] };

function parseTtr(text: string): Ttr | null {
  return text === "server" ? null : text === "never" ? text : parseDuration(text);
}

/** A master stands in the place of the cache's copy of it. Origins are named where there is more than the server. */
function cacheTable(cached: CacheEntry[], masters: Hit[] = []): string[] {
  const opened = new Set(cached.filter(({ master }) => master).map(({ path }) => path));
  const unopened = masters.filter(({ path }) => !opened.has(path));
  const entries: CacheEntry[] = [
    ...cached,
    ...unopened.map((hit) => ({ ...hit, state: "valid" as const, opens: 0, private: false, cachedAt: hit.mtime })),
  ];
  if (entries.length === 0) return [];
  const isMesh = entries.some(({ origin }) => !origin.includes("://"));
  const now = Date.now();
  const rows = entries.toSorted((a, b) => a.path < b.path ? -1 : Number(a.path > b.path)).map((entry) => [
    entry.version || "-",
    formatSize(entry.size),
    entry.private ? "private" : entry.master ? "master" : entry.state,
    entry.expiresAt !== undefined && entry.expiresAt > now ? formatDuration(entry.expiresAt - now) : "-",
    entry.opens,
    ...isMesh ? [quote(entry.origin)] : [],
    quote(entry.path),
  ]);
  return table([["VERSION", "SIZE", "STATE", "LEFT", "OPENS", ...isMesh ? ["ORIGIN"] : [], "PATH"], ...rows], {
    right: [1, 3, 4],
  });
}

function statsTable(stats: ProxyStats): string[] {
  const { server, cache, hits, misses } = stats;
  const roundTrip = server?.roundTripMs === undefined ? "" : `, round trip ${server.roundTripMs.toFixed(1)}ms`;
  const hitRate = hits + misses > 0 ? ` (${Math.round(100 * hits / (hits + misses))}% hits)` : "";
  return table([
    ...server ? [["server", `${server.url}, ${server.connected ? `connected${roundTrip}` : "not connected"}`]] : [],
    ["mode", stats.mode + (stats.leaseMs ? `, lease for ${formatDuration(stats.leaseMs)} more` : "")],
    ["cache", `${formatSize(cache.used)} of ${formatSize(cache.limit)} in ${counted(cache.entries, "copy", "copies")}`],
    ["evictions", cache.evictions],
    ["opens", `${counted(hits, "hit")}, ${counted(misses, "miss", "misses")}${hitRate}`],
    ["commits", stats.commits],
    ["unsent", stats.unsent],
    ["clients", `${stats.clients}, with ${counted(stats.openFiles, "open file")}`],
    ["requests", stats.requests],
    ["sent", `${formatSize(stats.bytesSent)} in ${counted(stats.messagesSent, "message")}`],
    ["received", `${formatSize(stats.bytesReceived)} in ${counted(stats.messagesReceived, "message")}`],
    ["saved", formatSize(stats.bytesSaved)],
  ]);
}
