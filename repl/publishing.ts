import type { Published } from "../protocol/client_methods.ts";
import { errnoOf, messageOf } from "../protocol/errors.ts";
import { formatSize } from "../protocol/units.ts";
import { quote } from "./escaping.ts";
import type { Workspace } from "./workspace.ts";

/** Says so if a commit to `path` replaced work that its writer had not seen, and how to get that back. */
export function overwriteWarnings({ overwrote }: Published, path: string, workspace: Workspace): string[] {
  if (overwrote === undefined) return [];
  const name = workspace.spell(path);
  return [
    `warning: this replaced version ${overwrote} of ${name}, which was written after you opened it`,
    `  to see it:       cat ${name} --version ${overwrote}`,
    `  to get it back:  restore ${name} ${overwrote}`,
  ];
}

/** What to tell someone whose close failed with `error`: where the bytes are, and what can be done with them. */
export async function unsentAdvice(error: unknown, { client, link }: Workspace): Promise<string[]> {
  if (!link.isOpen) return ["It may or may not have been published. When the proxy is back, see `unsent`."];
  const entries = await Array.fromAsync(client.listUnsent()).catch(() => []);
  const entry = entries.find(({ id }) => messageOf(error).includes(id));
  if (!entry) return [];
  const { id, path, size } = entry;
  return [
    `Nothing is lost: the proxy keeps the ${formatSize(size)} of ${quote(path)} on its unsent list.`,
    `  to publish it:   unsent retry ${id}${errnoOf(error) === "ESTALE" ? " NEW_PATH" : ""}`,
    `  to save it:      unsent save ${id} LOCAL_FILE`,
    `  to drop it:      unsent discard ${id}`,
    ...entries.length > 1 ? [`${entries.length} files are unsent in all; \`unsent\` lists them.`] : [],
  ];
}

export function staleWarnings({ stale }: { stale?: boolean }, path: string): string[] {
  return stale ? [`warning: the server is away, so ${quote(path)} comes from the cache and may be out of date`] : [];
}
