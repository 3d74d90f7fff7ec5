// The yardstick for loopback: a process that pushes base64 in JSON down a WebSocket, and does nothing else.
import { KiB } from "../../protocol/limits.ts";
import { randomBytes } from "../support/data.ts";

const CHUNK_BYTES = 256 * KiB;
const IN_FLIGHT = 8;

/** Receives and decodes `size` bytes from the process below. */
export function receiveBareStream(url: string, size: number) {
  return new Promise<void>((resolve, reject) => {
    const socket = new WebSocket(url);
    let received = 0;
    socket.onerror = reject;
    socket.onopen = () => {
      for (let request = 0; request < IN_FLIGHT; request++) socket.send("{}");
    };
    socket.onmessage = ({ data }) => {
      received += Uint8Array.fromBase64(JSON.parse(data).data).length;
      if (received + (IN_FLIGHT - 1) * CHUNK_BYTES < size) socket.send("{}");
      if (received < size) return;
      socket.close();
      resolve();
    };
  });
}

if (import.meta.main) {
  const chunk = randomBytes(CHUNK_BYTES);
  const onListen = ({ port }: Deno.NetAddr) => console.log(`listening on ws://127.0.0.1:${port}`);
  Deno.serve({ hostname: "127.0.0.1", port: 0, onListen }, (request) => {
    const { socket, response } = Deno.upgradeWebSocket(request);
    socket.onmessage = () => socket.send(JSON.stringify({ data: chunk.toBase64() }));
    return response;
  });
}
