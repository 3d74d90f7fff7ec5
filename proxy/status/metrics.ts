import type { ProxyStats } from "../../protocol/client_methods.ts";
import type { Metric } from "../../protocol/metrics.ts";

export function proxyMetrics(stats: ProxyStats): Metric[] {
  const { cache, server, hits, misses } = stats;
  return [
    { name: "cache_limit_bytes", help: "The cache's hard limit.", value: cache.limit },
    { name: "cache_used_bytes", help: "File content in the cache.", value: cache.used },
    { name: "cache_entries", help: "Files in the cache.", value: cache.entries },
    { name: "cache_evictions_total", help: "Copies evicted.", value: cache.evictions },
    { name: "proxy_mode", help: "1 for the freshness mode in use.", label: "mode", value: { [stats.mode]: 1 } },
    { name: "proxy_clients", help: "Clients connected.", value: stats.clients },
    { name: "proxy_open_files", help: "Files that clients have open.", value: stats.openFiles },
    { name: "proxy_unsent_files", help: "Files whose close failed.", value: stats.unsent },
    {
      name: "proxy_opens_total",
      help: "Opens, by whether the content was cached.",
      label: "result",
      value: { hit: hits, miss: misses },
    },
    { name: "proxy_commits_total", help: "Versions published.", value: stats.commits },
    { name: "proxy_saved_bytes_total", help: "File bytes kept off the link.", value: stats.bytesSaved },
    { name: "link_up", help: "1 while the server is connected.", value: Number(server?.connected ?? false) },
    { name: "link_round_trip_seconds", help: "The round trip to the server.", value: seconds(server?.roundTripMs) },
    { name: "link_lease_seconds", help: "How long the push lease has left.", value: seconds(stats.leaseMs) },
    { name: "link_requests_total", help: "Calls to the server, without heartbeats.", value: stats.requests },
    {
      name: "link_bytes_total",
      help: "Bytes in messages to and from the server.",
      label: "direction",
      value: { sent: stats.bytesSent, received: stats.bytesReceived },
    },
  ];
}

function seconds(ms: number | undefined): number | undefined {
  return ms === undefined ? undefined : ms / 1000;
}
