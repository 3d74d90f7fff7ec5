import { connect, createServer, type Socket } from "node:net";

export interface LinkShape {
  /** In milliseconds. Each direction takes half. */
  roundTrip?: number;
  /** In bits a second, for each direction, shared by all connections. */
  rate?: number;
}

/** The link that the benchmark's figures are for. */
export const REFERENCE_LINK = { roundTrip: 40, rate: 100e6 };

/** How much one connection may have queued in one direction before the relay stops reading it. */
const QUEUE_BYTES = 8 * 1024 * 1024;
/** Larger reads are cut up, so that bytes trickle through a slow link as they would through a real one. */
const SEGMENT_BYTES = 16 * 1024;

/** One direction of the link. */
class Lane {
  bytes = 0;
  /** While true, nothing is delivered, and nothing is lost. */
  held = false;
  /** When the wire has finished with what it has been given. */
  freeAt = 0;
  pumps = new Set<() => void>();

  hold(held: boolean) {
    this.held = held;
    for (const pump of this.pumps) pump();
  }
}

/** A TCP relay on loopback that stands for a slow link: it delays, limits, counts, falls silent and cuts. */
export class Relay implements AsyncDisposable {
  shape: LinkShape;
  /** Towards the target, and back from it. */
  readonly up = new Lane();
  readonly down = new Lane();
  /** While true, new connections are closed at once. */
  refusing = false;
  /** Called after bytes have been delivered in either direction. */
  onDelivery?: () => void;
  #target: number;
  #sockets = new Set<Socket>();
  #server = createServer({ noDelay: true, allowHalfOpen: true }, (socket) => this.#accept(socket));

  private constructor(target: number, shape: LinkShape) {
    this.#target = target;
    this.shape = shape;
  }

  /** `target` is a port on loopback, or a URL with one. */
  static async start(target: string | number, shape: LinkShape = {}) {
    const relay = new Relay(typeof target === "number" ? target : Number(new URL(target).port), shape);
    await new Promise<void>((resolve) => relay.#server.listen(0, "127.0.0.1", resolve));
    return relay;
  }

  get port() {
    return (this.#server.address() as { port: number }).port;
  }

  get url() {
    return `ws://127.0.0.1:${this.port}`;
  }

  /** Sends later connections to another listener. */
  retarget(url: string) {
    this.#target = Number(new URL(url).port);
  }

  /** The bytes that cross the link while `work` runs. */
  async count(work: () => Promise<unknown>) {
    const [up, down] = [this.up.bytes, this.down.bytes];
    await work();
    return { up: this.up.bytes - up, down: this.down.bytes - down };
  }

  /** Stops delivering in both directions, with the sockets still open. */
  silence() {
    this.up.hold(true);
    this.down.hold(true);
  }

  /** Ends a silence, and accepts connections again. */
  restore() {
    this.refusing = false;
    this.up.hold(false);
    this.down.hold(false);
  }

  /** Drops every connection, and whatever it had in flight. */
  cut() {
    for (const socket of this.#sockets) socket.destroy();
    this.up.freeAt = this.down.freeAt = 0;
  }

  async [Symbol.asyncDispose]() {
    this.cut();
    await new Promise((resolve) => this.#server.close(resolve));
  }

  #accept(near: Socket) {
    if (this.refusing) return void near.on("error", () => {}).destroy();
    const far = connect({ port: this.#target, host: "127.0.0.1", noDelay: true, allowHalfOpen: true });
    this.#pipe(near, far, this.up);
    this.#pipe(far, near, this.down);
  }

  #pipe(from: Socket, to: Socket, lane: Lane) {
    /** An item with no data is the end of the stream. */
    const queue: { due: number; data?: Uint8Array }[] = [];
    let queued = 0;
    let timer: ReturnType<typeof setTimeout> | undefined;
    const pump = () => {
      clearTimeout(timer);
      while (queue.length > 0 && !lane.held && !to.destroyed && !to.writableNeedDrain) {
        const wait = queue[0].due - performance.now();
        if (wait > 0) return void (timer = setTimeout(pump, Math.ceil(wait)));
        const { data } = queue.shift()!;
        if (!data) return void to.end(() => to.destroy());
        queued -= data.length;
        lane.bytes += data.length;
        to.write(data);
        if (queued < QUEUE_BYTES) from.resume();
        this.onDelivery?.();
      }
    };
    const enqueue = (data?: Uint8Array) => {
      const { roundTrip = 0, rate = Infinity } = this.shape;
      lane.freeAt = Math.max(lane.freeAt, performance.now()) + (data?.length ?? 0) * 8_000 / rate;
      queue.push({ due: lane.freeAt + roundTrip / 2, data });
      queued += data?.length ?? 0;
    };
    this.#sockets.add(from);
    lane.pumps.add(pump);
    from.on("data", (data: Uint8Array) => {
      const step = this.shape.rate ? SEGMENT_BYTES : data.length;
      for (let at = 0; at < data.length; at += step) enqueue(data.subarray(at, at + step));
      if (queued >= QUEUE_BYTES) from.pause();
      pump();
    });
    const finish = () => {
      enqueue();
      pump();
    };
    from.on("end", finish).on("error", () => {}).on("close", () => {
      this.#sockets.delete(from);
      finish();
    });
    to.on("drain", pump).on("close", () => {
      clearTimeout(timer);
      lane.pumps.delete(pump);
    });
  }
}
