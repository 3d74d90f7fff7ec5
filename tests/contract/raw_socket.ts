import { encode } from "../support/data.ts";

export interface Answer {
  jsonrpc: "2.0";
  id: string | number | null;
  result?: Record<string, unknown>;
  error?: { code: number; message: string; data?: { errno: string } };
}

export const request = (method: string, params?: unknown, id: string | number = 1) => ({
  jsonrpc: "2.0",
  method,
  params,
  id,
});

export const base64 = (text: string) => encode(text).toBase64();

/** A stock WebSocket, which knows nothing of Larder. */
export class RawSocket implements Disposable {
  readonly closed: Promise<string>;
  #socket: WebSocket;
  #frames: string[] = [];
  #arrived = () => {};

  private constructor(socket: WebSocket) {
    this.#socket = socket;
    socket.onmessage = ({ data }) => {
      this.#frames.push(data);
      this.#arrived();
    };
    this.closed = new Promise((resolve) => socket.onclose = ({ reason }) => resolve(reason));
    this.closed.then(() => this.#arrived());
  }

  static connect(url: string, headers: Record<string, string> = {}) {
    return new Promise<RawSocket>((resolve, reject) => {
      const socket = new WebSocket(url, { headers });
      socket.onopen = () => resolve(new RawSocket(socket));
      socket.onerror = (event) => reject(new Error((event as ErrorEvent).message));
    });
  }

  /** Sends text or bytes as they are, and anything else as JSON. */
  send(frame: unknown) {
    const isFrame = typeof frame === "string" || frame instanceof Uint8Array;
    this.#socket.send(isFrame ? frame as string : JSON.stringify(frame));
  }

  async next<T = Answer>(): Promise<T> {
    while (this.#frames.length === 0) {
      if (this.#socket.readyState === WebSocket.CLOSED) throw new Error(`closed: ${await this.closed}`);
      await new Promise<void>((resolve) => this.#arrived = resolve);
    }
    return JSON.parse(this.#frames.shift()!);
  }

  ask<T = Answer>(frame: unknown): Promise<T> {
    this.send(frame);
    return this.next<T>();
  }

  [Symbol.dispose]() {
    this.#socket.close();
  }
}
