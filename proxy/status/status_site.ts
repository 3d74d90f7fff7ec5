import { allows, type Grant, type Keyring } from "../../protocol/access.ts";
import type { Neighbour } from "../../protocol/client_methods.ts";
import { type Metric, metricsRoute } from "../../protocol/metrics.ts";
import { guardedRoute, type Route } from "../../protocol/rpc/routes.ts";
import type { Proxy } from "../proxy.ts";
import { Surveys } from "./contents.ts";
import { proxyMetrics } from "./metrics.ts";
import { statusPage } from "./page.ts";
import { Timeline } from "./timeline.ts";

const PAGE_HEADERS = {
  "content-type": "text/html; charset=utf-8",
  "content-security-policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'",
};

export interface StatusOptions {
  keyring: Keyring;
  /** Figures for `/metrics` beside the proxy's own. */
  metrics(): Metric[];
  /** Undefined outside a mesh. */
  neighbours(): Neighbour[] | undefined;
}

/** What a proxy answers over plain HTTP: its status page and its metrics. */
export class StatusSite implements Disposable {
  readonly routes: Record<string, Route>;
  #proxy: Proxy;
  #options: StatusOptions;
  #timeline: Timeline;
  #surveys: Surveys;

  constructor(proxy: Proxy, options: StatusOptions) {
    this.#proxy = proxy;
    this.#options = options;
    this.#timeline = new Timeline(() => proxy.stats());
    this.#surveys = new Surveys(proxy);
    this.routes = {
      "/": guardedRoute(options.keyring, (grant) => this.#page(grant)),
      "/metrics": metricsRoute(options.keyring, () => [...options.metrics(), ...proxyMetrics(proxy.stats())]),
    };
  }

  [Symbol.dispose](): void {
    this.#timeline[Symbol.dispose]();
  }

  async #page(grant: Grant): Promise<Response> {
    const contents = await this.#surveys.of(grant);
    const stats = this.#proxy.stats();
    const open = this.#proxy.sessions()
      .map(({ path, openedAs, size, dirty }) => ({ path: path ?? openedAs, size, dirty }))
      .filter(({ path }) => allows(grant, "read", path));
    // The unsent list has its own rule for who sees what, so it is read as a client would read it.
    const client = this.#proxy.connect(grant);
    const { entries: unsent } = client.unsent.list();
    await client.disconnect();
    const samples = this.#timeline.samples();
    const page = statusPage({ stats, samples, contents, open, unsent, neighbours: this.#options.neighbours() });
    return new Response(page.text, { headers: PAGE_HEADERS });
  }
}
