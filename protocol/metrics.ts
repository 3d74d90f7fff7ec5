import type { Keyring } from "./access.ts";
import type { Listener } from "./rpc/listener.ts";
import { guardedRoute, type Route } from "./rpc/routes.ts";

/** One figure as it is now. A name that ends in `_total` is a counter, and any other a gauge. */
export interface Metric {
  /** Without `larder_`. */
  name: string;
  help: string;
  /** With `label`, one value for each of the label's values. Undefined leaves the metric out. */
  value: number | Record<string, number> | undefined;
  label?: string;
}

/** `/metrics`, in Prometheus's text format. Its library is loaded at the first scrape. */
export function metricsRoute(keyring: Keyring, measure: () => Metric[]): Route {
  return guardedRoute(keyring, async () => {
    const { Counter, Gauge, Registry } = await import("prom-client");
    const registry = new Registry();
    for (const { name, help, value, label } of measure()) {
      if (value === undefined) continue;
      const options = { name: `larder_${name}`, help, labelNames: label ? [label] : [], registers: [registry] };
      const metric = name.endsWith("_total") ? new Counter(options) : new Gauge(options);
      if (typeof value === "number") metric.inc(value);
      else for (const [key, count] of Object.entries(value)) metric.labels(key).inc(count);
    }
    return new Response(await registry.metrics(), { headers: { "content-type": registry.contentType } });
  });
}

/** What every process that listens reports. */
export function listenerMetrics({ connections, traffic }: Listener): Metric[] {
  return [
    { name: "start_time_seconds", help: "When the process started.", value: performance.timeOrigin / 1000 },
    { name: "resident_memory_bytes", help: "Memory of the process.", value: Deno.memoryUsage().rss },
    { name: "connections", help: "WebSocket connections to the listener.", value: connections },
    {
      name: "listener_bytes_total",
      help: "Bytes in the listener's messages.",
      label: "direction",
      value: { sent: traffic.bytesSent, received: traffic.bytesReceived },
    },
  ];
}
