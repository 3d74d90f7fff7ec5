import type { Stat } from "../protocol/schemas.ts";

/**
 * Lines with their cells in columns, two spaces apart. Columns whose index is in `right` are aligned to the right.
 * Widths count characters, so names, which may be in a script of any width, belong in the last column.
 */
export function table(rows: (string | number)[][], { right = [] }: { right?: number[] } = {}): string[] {
  const widths: number[] = [];
  for (const row of rows) row.forEach((cell, at) => widths[at] = Math.max(widths[at] ?? 0, `${cell}`.length));
  return rows.map((row) =>
    row.map((cell, at) => right.includes(at) ? `${cell}`.padStart(widths[at]) : `${cell}`.padEnd(widths[at]))
      .join("  ").trimEnd()
  );
}

/** Breaks `text` between words, to fit a terminal of 80 columns. Lines after the first are indented. */
export function wrap(text: string, indent = 0): string[] {
  const WIDTH = 79;
  const cut = text.length > WIDTH ? text.lastIndexOf(" ", WIDTH) : -1;
  if (cut <= indent) return [text];
  return [text.slice(0, cut).trimEnd(), ...wrap(" ".repeat(indent) + text.slice(cut).trimStart(), indent)];
}

/** `2025-01-31 09:30:00`, in the local time zone. */
export function formatTime(ms: number): string {
  const local = Temporal.Instant.fromEpochMilliseconds(Math.floor(ms)).toZonedDateTimeISO(Temporal.Now.timeZoneId());
  return local.toPlainDateTime().toString({ smallestUnit: "second" }).replace("T", " ");
}

/** `drwxr-xr-x`, as `ls -l` shows it. */
export function formatPermissions({ kind, permissions }: Stat): string {
  const letters = [..."rwxrwxrwx"].map((letter, at) => permissions & (0o400 >> at) ? letter : "-");
  return { file: "-", directory: "d", symlink: "l" }[kind] + letters.join("");
}
