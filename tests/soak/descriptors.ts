/** How many descriptors a process has open. Linux only. */
export function descriptorsOf(pid: number) {
  return [...Deno.readDirSync(`/proc/${pid}/fd`)].length;
}
