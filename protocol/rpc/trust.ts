let client: Deno.HttpClient | undefined;

/** Makes every later connection of this process trust these certificate authorities, beside the public ones. */
export function trustAuthorities(pem: string): void {
  client = Deno.createHttpClient({ caCerts: [pem], http2: false });
}

/** The client that a WebSocket must connect through, if any authorities were added. */
export function trustingClient(): Deno.HttpClient | undefined {
  return client;
}
