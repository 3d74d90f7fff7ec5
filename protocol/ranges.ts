/** The bytes from `start` up to, but not including, `end`. */
export interface Range {
  start: number;
  end: number;
}

/** A set of byte ranges, kept sorted, with neighbours merged. */
export class Ranges {
  #ranges: Range[] = [];

  constructor(ranges: Iterable<Range> = []) {
    for (const { start, end } of ranges) this.add(start, end);
  }

  /** How many separate ranges there are. */
  get count(): number {
    return this.#ranges.length;
  }

  /** How many bytes they cover. */
  get bytes(): number {
    return this.#ranges.reduce((sum, { start, end }) => sum + end - start, 0);
  }

  add(start: number, end: number): void {
    if (start >= end) return;
    const first = this.#firstEndingAfter(start - 1);
    let last = first;
    for (; last < this.#ranges.length && this.#ranges[last].start <= end; last++) {
      start = Math.min(start, this.#ranges[last].start);
      end = Math.max(end, this.#ranges[last].end);
    }
    this.#ranges.splice(first, last - first, { start, end });
  }

  remove(start: number, end: number): void {
    if (start >= end) return;
    const first = this.#firstEndingAfter(start);
    const kept: Range[] = [];
    let last = first;
    for (; last < this.#ranges.length && this.#ranges[last].start < end; last++) {
      const range = this.#ranges[last];
      if (range.start < start) kept.push({ start: range.start, end: start });
      if (range.end > end) kept.push({ start: end, end: range.end });
    }
    this.#ranges.splice(first, last - first, ...kept);
  }

  covers(start: number, end: number): boolean {
    return this.firstGap(start, end) === undefined;
  }

  /** The first run of bytes between `start` and `end` that the set lacks. */
  firstGap(start: number, end: number): Range | undefined {
    let index = this.#firstEndingAfter(start);
    if (index < this.#ranges.length && this.#ranges[index].start <= start) start = this.#ranges[index++].end;
    return start < end ? { start, end: Math.min(end, this.#ranges[index]?.start ?? end) } : undefined;
  }

  /** Every run of bytes between `start` and `end` that the set lacks. */
  gaps(start: number, end: number): Range[] {
    const gaps: Range[] = [];
    for (let gap = this.firstGap(start, end); gap; gap = this.firstGap(gap.end, end)) gaps.push(gap);
    return gaps;
  }

  toArray(): Range[] {
    return [...this.#ranges];
  }

  #firstEndingAfter(position: number): number {
    let low = 0;
    let high = this.#ranges.length;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.#ranges[middle].end > position) high = middle;
      else low = middle + 1;
    }
    return low;
  }
}
