/** One line of the kernel's table of mounts. */
interface MountEntry {
  source: string;
  path: string;
  type: string;
}

/** The mounts that no other is stacked on, oldest first. Reading them touches none. */
export async function topMounts(): Promise<MountEntry[]> {
  const byPath = new Map<string, MountEntry>();
  for (const line of (await Deno.readTextFile("/proc/self/mounts")).trimEnd().split("\n")) {
    const [source, path, type] = line.split(" ").map(unescaped);
    byPath.delete(path);
    byPath.set(path, { source, path, type });
  }
  return [...byPath.values()];
}

function unescaped(field: string): string {
  return field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));
}
