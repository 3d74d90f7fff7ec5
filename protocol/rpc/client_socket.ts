// Deno's WebSocket client can't turn off Nagle's algorithm, and writes a header apart from its payload. Every request
// over 1 KiB then waits for an acknowledgement: 40 ms on loopback, and a round trip more on a real link. The `ws`
// package has no such wait, but takes more than twice the processor time for each chunk.
import { Buffer, isUtf8 } from "node:buffer";
import { nextTurn } from "../clock.ts";
import { LIMITS } from "../limits.ts";
import { free } from "../memory.ts";
import type { Inflow } from "./inflow.ts";
import { CLOSED, LOST, type Socket, type SocketEvents } from "./socket.ts";

const [CONTINUATION, TEXT, BINARY, CLOSE, PING, PONG] = [0, 1, 2, 8, 9, 10];
const [FINAL, RESERVED, OPCODE, MASKED] = [0x80, 0x70, 0x0f, 0x80];
/** A frame's limit counts characters, each of up to three bytes. */
const MESSAGE_BYTES = 3 * LIMITS.frameBytes;
/** Room for the longest header, such that the payload is aligned for masking. */
const HEADER_ROOM = 16;
/** How long the other end has to take what is queued, and a close. */
const LINGER_MS = 1_000;

const decoder = new TextDecoder();

/** The caller's end of a WebSocket (RFC 6455) whose handshake is done. It uses no extensions. */
export class ClientSocket implements Socket {
  isOpen = true;
  queued = 0;
  #conn: Deno.Conn;
  #inflow: Inflow;
  #outgoing: Uint8Array<ArrayBuffer>[] = [];
  #isReleased = false;
  #linger?: ReturnType<typeof setTimeout>;

  constructor(conn: Deno.Conn, inflow: Inflow) {
    this.#conn = conn;
    this.#inflow = inflow;
  }

  listen({ message, ended }: SocketEvents): void {
    this.#read(message).catch(() => LOST).then((reason) => {
      this.#release();
      ended(reason);
    });
  }

  send(frame: string | Uint8Array): void {
    this.#enqueue(typeof frame === "string" ? TEXT : BINARY, frame);
  }

  close(reason: string): void {
    if (!this.isOpen) return;
    this.#enqueue(CLOSE, Buffer.concat([Uint8Array.of(1000 >> 8, 1000 & 0xff), Buffer.from(reason)]));
    this.isOpen = false;
    this.#conn.unref();
    this.#linger = setTimeout(() => this.#release(), LINGER_MS);
    Deno.unrefTimer(this.#linger);
  }

  /** Returns the reason that the other end gave for closing, and throws if it broke off or broke the protocol. */
  async #read(message: SocketEvents["message"]): Promise<string> {
    let partial: { opcode: number; pieces: Uint8Array[]; bytes: number } | undefined;
    for (;;) {
      // As with Deno's own sockets, what one message starts runs before the next, and other sockets get their turn.
      await nextTurn();
      const { opcode, isFinal, payload } = await this.#readFrame(MESSAGE_BYTES - (partial?.bytes ?? 0));
      if (opcode === CLOSE) {
        const reason = textOf(payload.subarray(2));
        this.close("");
        return reason || CLOSED;
      }
      if (opcode === PING && this.queued < LIMITS.sendQueueBytes) this.#enqueue(PONG, payload);
      if (opcode === PING || opcode === PONG) continue;
      if (partial ? opcode !== CONTINUATION : opcode !== TEXT && opcode !== BINARY) throw new Error("a stray frame");
      if (isFinal && !partial) {
        message(opcode === TEXT ? textOf(payload) : new Uint8Array(payload));
        continue;
      }
      partial ??= { opcode, pieces: [], bytes: 0 };
      partial.pieces.push(new Uint8Array(payload));
      // Empty pieces take memory too.
      partial.bytes += Math.max(payload.length, HEADER_ROOM);
      if (!isFinal) continue;
      const whole = Buffer.concat(partial.pieces);
      message(partial.opcode === TEXT ? textOf(whole) : whole);
      partial = undefined;
    }
  }

  /** The payload is good only until the next read. */
  async #readFrame(room: number): Promise<{ opcode: number; isFinal: boolean; payload: Uint8Array }> {
    const [first, second] = await this.#inflow.take(2);
    if (first & RESERVED || second & MASKED) throw new Error("a malformed frame");
    let length = second;
    if (second >= 126) {
      length = (await this.#inflow.take(second === 126 ? 2 : 8)).reduce((sum, byte) => sum * 256 + byte, 0);
    }
    if (length > room) throw new Error("an oversized message");
    return { opcode: first & OPCODE, isFinal: (first & FINAL) !== 0, payload: await this.#inflow.take(length) };
  }

  #enqueue(opcode: number, payload: string | Uint8Array): void {
    if (!this.isOpen) return;
    const frame = maskedFrame(opcode, payload);
    this.queued += frame.length;
    if (this.#outgoing.push(frame) === 1) this.#write().catch(() => this.#release());
  }

  async #write(): Promise<void> {
    while (this.#outgoing.length > 0) {
      const frame = this.#outgoing[0];
      for (let written = 0; written < frame.length;) written += await this.#conn.write(frame.subarray(written));
      this.queued -= frame.length;
      this.#outgoing.shift();
      free(new Uint8Array(frame.buffer));
    }
  }

  /** Ends a read or a write that is under way, too. */
  #release(): void {
    if (this.#isReleased) return;
    this.#isReleased = true;
    this.isOpen = false;
    clearTimeout(this.#linger);
    this.#conn.close();
  }
}

/** Checking apart is several times as fast as a decoder that is `fatal`. */
function textOf(bytes: Uint8Array): string {
  if (!isUtf8(bytes)) throw new Error("text that is not UTF-8");
  return decoder.decode(bytes);
}

/** A whole frame, in a buffer of its own. */
function maskedFrame(opcode: number, payload: string | Uint8Array): Uint8Array<ArrayBuffer> {
  const length = Buffer.byteLength(payload);
  const words = Math.ceil(length / 4);
  const bytes = Buffer.allocUnsafeSlow(HEADER_ROOM + 4 * words);
  if (typeof payload === "string") bytes.write(payload, HEADER_ROOM);
  else bytes.set(payload, HEADER_ROOM);
  const body = new Int32Array(bytes.buffer, HEADER_ROOM - 4, 1 + words);
  const [mask] = crypto.getRandomValues(body.subarray(0, 1));
  for (let at = 1; at <= words; at++) body[at] ^= mask;
  const lengthBytes = length < 126 ? 0 : length < 2 ** 16 ? 2 : 8;
  const start = HEADER_ROOM - 4 - lengthBytes - 2;
  bytes[start] = FINAL | opcode;
  bytes[start + 1] = MASKED | (lengthBytes === 0 ? length : lengthBytes === 2 ? 126 : 127);
  if (lengthBytes === 2) bytes.writeUInt16BE(length, start + 2);
  if (lengthBytes === 8) bytes.writeBigUInt64BE(BigInt(length), start + 2);
  return new Uint8Array(bytes.buffer, start, HEADER_ROOM + length - start);
}
