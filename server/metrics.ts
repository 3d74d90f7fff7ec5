import type { Metric } from "../protocol/metrics.ts";
import type { ServerStats } from "./file_service.ts";

export function serverMetrics(stats: ServerStats): Metric[] {
  return [
    { name: "server_proxies", help: "Proxies connected.", value: stats.proxies },
    { name: "server_requests_total", help: "Requests from proxies.", label: "method", value: stats.requests },
    { name: "server_leases", help: "Leases outstanding.", value: stats.leases },
    { name: "server_holds", help: "Paths and listings tracked for push proxies.", value: stats.holds },
    { name: "server_invalidations_total", help: "Invalidations sent.", value: stats.invalidations },
    {
      name: "server_leases_waited_out_total",
      help: "Times that a writer waited for a silent proxy's lease to end.",
      value: stats.leasesWaitedOut,
    },
    { name: "server_pins", help: "Versions kept open for downloads.", value: stats.pins },
    { name: "server_uploads", help: "Unfinished uploads.", value: stats.uploads },
    { name: "server_upload_bytes", help: "Bytes staged for them.", value: stats.uploadBytes },
  ];
}
