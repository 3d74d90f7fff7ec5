import { Buffer } from "node:buffer";
import { bearerOf, type Grant, type Keyring } from "../access.ts";

/** Answers plain HTTP at one URL path. It checks tokens itself. */
export type Route = (request: Request) => Response | Promise<Response>;

/** A route under a listener's tokens. A browser can't send a bearer token, so it gives one as the password. */
export function guardedRoute(keyring: Keyring, answer: (grant: Grant) => Response | Promise<Response>): Route {
  return async (request) => {
    const grant = keyring.grantFor(bearerOf(request) ?? passwordOf(request));
    if (!grant) {
      // Chromium asks for no password if Bearer is offered in the same header.
      const headers = { "www-authenticate": 'Basic realm="Larder"' };
      return new Response("a token is needed; in a browser, give it as the password\n", { status: 401, headers });
    }
    const response = await answer(grant);
    response.headers.set("cache-control", "no-store");
    response.headers.set("x-content-type-options", "nosniff");
    return response;
  };
}

function passwordOf(request: Request): string | undefined {
  const [, encoded = ""] = /^Basic +(\S+) *$/i.exec(request.headers.get("authorization") ?? "") ?? [];
  return /:(.*)$/.exec(Buffer.from(encoded, "base64").toString())?.[1];
}
