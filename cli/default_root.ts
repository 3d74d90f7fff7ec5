import { join } from "node:path";

export const DEFAULT_ROOT = "./larder-files";

const WELCOME = `Welcome to Larder.

This is an ordinary file in the directory that the server serves.
Try: ls, cat welcome.txt, put LOCAL_FILE, history welcome.txt, cache, help.
`;

/** The directory to serve when none is named. The first use makes it, with a file to look at. */
export function defaultRoot(): string {
  try {
    Deno.mkdirSync(DEFAULT_ROOT);
    Deno.writeTextFileSync(join(DEFAULT_ROOT, "welcome.txt"), WELCOME);
  } catch (error) {
    if (!(error instanceof Deno.errors.AlreadyExists)) throw error;
  }
  return DEFAULT_ROOT;
}
