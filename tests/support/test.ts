const NEEDED = ["read", "write", "net", "run", "env", "sys"] as const;

/** False under a bare `deno test`, which gives no permissions. */
export const permitted = NEEDED.every((name) => Deno.permissions.querySync({ name }).state === "granted");

/** A test that uses files, sockets or processes. Without the permissions for that, it is listed as ignored. */
export function test(name: string, fn: (context: Deno.TestContext) => void | Promise<void>) {
  Deno.test({ name, fn, ignore: !permitted, sanitizeOps: false, sanitizeResources: false });
}
