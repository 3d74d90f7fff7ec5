import { LarderError } from "./errors.ts";

const SIZE_PREFIXES = "kmgtp";
const DURATION_UNITS: Record<string, number> = { ms: 1, s: 1e3, m: 6e4, h: 36e5, d: 864e5 };

/** Reads `100000`, `64KiB`, `10MB` or `1.5g` as bytes. `KB` counts in thousands; `KiB` and a bare `k` in 1,024s. */
export function parseSize(text: string): number {
  const match = /^(\d+(?:\.\d+)?|\.\d+)\s*(?:([kmgtp])(ib|i|b)?|b)?$/.exec(text.trim().toLowerCase());
  if (match) {
    const [, number, prefix, suffix] = match;
    const scale = prefix ? (suffix === "b" ? 1000 : 1024) ** (SIZE_PREFIXES.indexOf(prefix) + 1) : 1;
    const bytes = prefix ? Math.round(Number(number) * scale) : Number(number);
    if (Number.isSafeInteger(bytes)) return bytes;
  }
  throw new LarderError("EINVAL", `${JSON.stringify(text)} is not a size; write it as 100000, 64KiB, 10MB or 1.5g`);
}

/** Reads `500ms`, `30s`, `2m`, `12h` or `30d` as milliseconds. Only `0` needs no unit. */
export function parseDuration(text: string): number {
  const spelled = text.trim().toLowerCase();
  if (spelled === "0") return 0;
  const match = /^(\d+(?:\.\d+)?|\.\d+)\s*(ms|s|m|h|d)$/.exec(spelled);
  const ms = match ? Math.round(Number(match[1]) * DURATION_UNITS[match[2]]) : NaN;
  if (Number.isSafeInteger(ms)) return ms;
  throw new LarderError("EINVAL", `${JSON.stringify(text)} is not a duration; write it as 500ms, 30s, 2m, 12h or 30d`);
}

export function formatSize(bytes: number): string {
  let power = 0;
  const rounded = (): number => Number((bytes / 1024 ** power).toFixed(power === 0 ? 0 : 1));
  while (rounded() >= 1024 && power < SIZE_PREFIXES.length) power++;
  if (power === 0) return `${rounded()} B`;
  return `${rounded()} ${SIZE_PREFIXES[power - 1].toUpperCase()}iB`;
}

export function formatDuration(ms: number): string {
  let shown = { count: Math.round(ms), unit: "ms" };
  for (const [unit, length] of Object.entries(DURATION_UNITS).slice(1)) {
    if (shown.count * DURATION_UNITS[shown.unit] >= length) shown = { count: Number((ms / length).toFixed(1)), unit };
  }
  return `${shown.count}${shown.unit}`;
}

/** `1 file`, `2 files`. */
export function counted(count: number, one: string, many = `${one}s`): string {
  return `${count} ${count === 1 ? one : many}`;
}
