/** What a connection needs of a WebSocket: the listener's is Deno's own, and the caller's is a `ClientSocket`. */
export interface Socket {
  readonly isOpen: boolean;
  /** The bytes that it has yet to send. */
  readonly queued: number;
  /** Call it once. */
  listen(events: SocketEvents): void;
  send(frame: string | Uint8Array): void;
  /** `reason` is at most 123 characters of ASCII. */
  close(reason: string): void;
}

export interface SocketEvents {
  message(frame: string | Uint8Array): void;
  ended(reason: string): void;
}

export const CLOSED = "the connection was closed";
export const LOST = "the connection was lost";

export function socketOf(socket: WebSocket): Socket {
  socket.binaryType = "arraybuffer";
  return {
    get isOpen(): boolean {
      return socket.readyState === WebSocket.OPEN;
    },
    get queued(): number {
      return socket.bufferedAmount;
    },
    listen({ message, ended }): void {
      socket.onmessage = ({ data }: MessageEvent<string | ArrayBuffer>) =>
        message(typeof data === "string" ? data : new Uint8Array(data));
      socket.onclose = ({ reason }) => ended(reason || CLOSED);
      socket.onerror = () => ended(LOST);
    },
    send: (frame) => socket.send(frame as string | Uint8Array<ArrayBuffer>),
    close: (reason) => socket.close(1000, reason),
  };
}
