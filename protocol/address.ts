import { LarderError } from "./errors.ts";

export const SERVER_PORT = 7440;
export const PROXY_PORT = 7441;

const SCHEMES: Record<string, string> = { "ws:": "ws:", "wss:": "wss:", "http:": "ws:", "https:": "wss:" };

/** Reads a listener's address, given as a URL or as `host:port`, and returns it as a WebSocket URL. */
export function parseAddress(text: string): string {
  const spelled = text.trim();
  const url = URL.parse(spelled.includes("://") ? spelled : `ws://${spelled}`);
  if (url && (url.username || url.password)) {
    throw new LarderError("EINVAL", "an address can't hold a password; give the token on its own");
  }
  if (!url || !SCHEMES[url.protocol] || url.hash || (!spelled.includes("://") && !/:\d+\/?$/.test(spelled))) {
    throw new LarderError("EINVAL", `${JSON.stringify(text)} is not an address; write ws://HOST:PORT or HOST:PORT`);
  }
  return `${SCHEMES[url.protocol]}//${url.host}${url.pathname === "/" ? "" : url.pathname}`;
}

/** Whether a host name or address, with or without IPv6 brackets, can only mean this machine. */
export function isLoopback(host: string): boolean {
  return /^(localhost\.?|127(\.\d{1,3}){3}|::1|\[::1\])$/i.test(host);
}
