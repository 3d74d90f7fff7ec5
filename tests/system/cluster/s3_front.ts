import { createServer, type IncomingMessage, request, type ServerResponse } from "node:http";

/** Answers a request in the gateway's place. */
export type Fault = (response: ServerResponse) => void;

export const refusal = (status: number, code: string): Fault => (response) =>
  response.writeHead(status).end(`<?xml version="1.0"?><Error><Code>${code}</Code></Error>`);
export const hangUp: Fault = (response) => response.destroy();
export const silence: Fault = () => {};
export const cutShort: Fault = (response) =>
  response.writeHead(200, { "content-length": 1_000 }).write("the start", () => response.destroy());

/** Stands on loopback in front of the test's S3 gateway, to count requests and to fail some. */
export class S3Front implements AsyncDisposable {
  /** Each fails one request, in order. */
  faults: Fault[] = [];
  /** Fails every request. */
  outage?: Fault;
  methods: string[] = [];
  #port: string;
  #server = createServer((incoming, response) => this.#serve(incoming, response));

  private constructor(endpoint: string) {
    this.#port = new URL(endpoint).port;
  }

  static async start(endpoint: string) {
    const front = new S3Front(endpoint);
    await new Promise<void>((resolve) => front.#server.listen(0, "127.0.0.1", resolve));
    return front;
  }

  get url() {
    return `http://127.0.0.1:${(this.#server.address() as { port: number }).port}`;
  }

  /** The methods of the requests that `work` causes. */
  async during(work: () => Promise<unknown>) {
    this.methods = [];
    await work();
    return this.methods;
  }

  async [Symbol.asyncDispose]() {
    this.#server.closeAllConnections();
    await new Promise((resolve) => this.#server.close(resolve));
  }

  #serve(incoming: IncomingMessage, response: ServerResponse) {
    const { method, url: path, headers } = incoming;
    this.methods.push(method!);
    const fault = this.outage ?? this.faults.shift();
    if (fault) return void incoming.on("end", () => fault(response)).resume();
    const onward = request({ host: "127.0.0.1", port: this.#port, method, path, headers }, (answer) => {
      answer.pipe(response.writeHead(answer.statusCode!, answer.headers));
    });
    incoming.pipe(onward.on("error", () => response.destroy()));
  }
}
