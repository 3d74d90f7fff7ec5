import { LarderError, toLarderError } from "../../protocol/errors.ts";
import { MESH_LIMITS } from "../../protocol/limits.ts";

const TICK_MS = 100;
/** A holder is given up when the origin is this many times as fast. */
const MARGIN = 3;

export interface SupplierOptions {
  read(block: number): Promise<Uint8Array>;
  /** Reads a block from the origin. */
  probe(block: number): Promise<Uint8Array>;
  /** Told why, if it was given up through its own fault. */
  blamed(reason: string): void;
}

export interface Delivery {
  bytes: Uint8Array;
  isFromOrigin?: boolean;
}

interface Request extends PromiseWithResolvers<Delivery> {
  block: number;
  since: number;
  /** How many blocks had been delivered by then. */
  delivered: number;
}

/**
 * One holder, as one download uses it. A holder that is itself waiting for a slow link looks just like one that is
 * slow or dead, and only the second kind should be given up. So when a block is overdue it is also fetched from the
 * origin, and the holder stays unless the origin proves much faster. Each time that it stays, the next trial is later.
 */
export class Supplier {
  #options: SupplierOptions;
  #requests = new Set<Request>();
  #delivered = 0;
  #heardAt = 0;
  #failure?: LarderError;
  #timer?: ReturnType<typeof setInterval>;
  #isOnTrial = false;
  /** How long it may deliver nothing, and the rest that it has earned while it does deliver. */
  #silenceMs: number = MESH_LIMITS.patienceMs;
  #rest = { ms: 0, until: 0 };

  constructor(options: SupplierOptions) {
    this.#options = options;
  }

  get isDismissed(): boolean {
    return this.#failure !== undefined;
  }

  /** Rejects once the holder has been given up. */
  async read(block: number): Promise<Delivery> {
    if (this.#failure) throw this.#failure;
    const since = performance.now();
    const request = { ...Promise.withResolvers<Delivery>(), block, since, delivered: this.#delivered };
    if (this.#requests.size === 0) {
      this.#heardAt = since;
      this.#timer = setInterval(() => this.#review(), TICK_MS);
    }
    this.#requests.add(request);
    this.#options.read(block).then((bytes) => {
      this.#delivered++;
      this.#heardAt = performance.now();
      request.resolve({ bytes });
    }, (error) => this.dismiss(toLarderError(error)));
    try {
      return await request.promise;
    } finally {
      this.#requests.delete(request);
      if (this.#requests.size === 0) clearInterval(this.#timer);
    }
  }

  blame(reason: string): void {
    if (!this.#failure) this.#options.blamed(reason);
    this.dismiss(new LarderError("EIO", reason));
  }

  dismiss(failure: LarderError): void {
    this.#failure ??= failure;
    for (const { reject } of this.#requests) reject(failure);
  }

  #review(): void {
    const now = performance.now();
    const [oldest] = this.#requests;
    const isSilent = now - this.#heardAt > this.#silenceMs;
    const isBehind = now - oldest.since > MESH_LIMITS.patienceMs && now > this.#rest.until;
    if (this.#isOnTrial || !(isSilent || isBehind)) return;
    this.#isOnTrial = true;
    this.#try(oldest).finally(() => this.#isOnTrial = false);
  }

  async #try(request: Request): Promise<void> {
    const started = performance.now();
    try {
      request.resolve({ bytes: await this.#options.probe(request.block), isFromOrigin: true });
    } catch {
      if (this.#heardAt < started) this.blame("it is silent");
      this.#rest.until = performance.now() + MESH_LIMITS.patienceMs;
      return;
    }
    const now = performance.now();
    const took = now - started;
    const pace = (now - request.since) / (this.#delivered - request.delivered + 1);
    if (Math.max(pace, now - this.#heardAt) > MARGIN * took) return this.blame("it is slower than the origin");
    this.#silenceMs = Math.max(MESH_LIMITS.patienceMs, (MARGIN + 1) * took);
    const ms = Math.max(2 * this.#rest.ms, 2 * this.#silenceMs);
    this.#rest = { ms, until: now + ms };
  }
}
