const DIGITS = 16;

/** A whole number in a file of its own. It is overwritten in place, so setting it works on a full disk too. */
export class StoredNumber {
  #hostPath: string;
  #value: number;

  constructor(hostPath: string) {
    this.#hostPath = hostPath;
    Deno.writeTextFileSync(hostPath, "", { append: true, mode: 0o600 });
    const text = Deno.readTextFileSync(hostPath);
    this.#value = Number.isSafeInteger(Number(text)) ? Number(text) : 0;
    if (text === "") Deno.writeTextFileSync(hostPath, format(0));
  }

  get value(): number {
    return this.#value;
  }

  /** It is durable on return, which blocks for one flush: for numbers that seldom change. */
  set(value: number): void {
    if (value === this.#value) return;
    using file = Deno.openSync(this.#hostPath, { write: true });
    file.writeSync(new TextEncoder().encode(format(value)));
    file.syncDataSync();
    this.#value = value;
  }
}

function format(value: number): string {
  return `${String(value).padStart(DIGITS, "0")}\n`;
}
