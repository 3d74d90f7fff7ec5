import { Client } from "../client/client.ts";
import { Link } from "../client/link.ts";
import { errnoOf } from "../protocol/errors.ts";
import { quote } from "./escaping.ts";
import { AdvisedError, type Output } from "./output.ts";

/** What the REPL remembers of a descriptor that it opened. */
export interface Descriptor {
  /** Normalised. */
  path: string;
  mode: string;
  /** Whether it has writes that are not published. */
  dirty: boolean;
  /** Whether this client has deleted or replaced the file, so that its close will publish nothing. */
  unlinked?: boolean;
}

export interface ProxyAddress {
  proxy: string;
  token?: string;
}

/** What commands share: the connection, the working directory, descriptors and variables. */
export class Workspace implements Disposable {
  readonly output: Output;
  readonly descriptors = new Map<number, Descriptor>();
  readonly variables = new Map<string, string>();
  /** The remote working directory, normalised. */
  directory = "";
  /** Set by `exit`. */
  leaving = false;
  #address: ProxyAddress;
  #link: Link;

  private constructor(link: Link, { address, output }: { address: ProxyAddress; output: Output }) {
    this.#link = link;
    this.#address = address;
    this.output = output;
  }

  static async open(address: ProxyAddress, output: Output): Promise<Workspace> {
    return new Workspace(await connect(address), { address, output });
  }

  /** For a command that is one call, whose result `--json` shows as it came. */
  get link(): Link {
    return this.#link;
  }

  get client(): Client {
    return new Client(this.#link);
  }

  /** The proxy normalises the result, and refuses one that leaves the root. */
  resolve(path: string): string {
    return path.startsWith("/") || this.directory === "" ? path : `${this.directory}/${path}`;
  }

  /** How to name a normalised path in a command that is typed from here. */
  spell(path: string): string {
    return quote(this.directory === "" ? path : `/${path}`);
  }

  /** One line for each descriptor whose writes would be lost by leaving. */
  unpublished(): string[] {
    return [...this.descriptors].filter(([, { dirty, unlinked }]) => dirty && !unlinked)
      .map(([fd, { path }]) => `descriptor ${fd} (${quote(path)}) has writes that were not published`);
  }

  /** Connects again after the connection was lost. */
  async reconnect(): Promise<void> {
    // Descriptors start at 3 again, so a variable that held one would come to mean another file.
    for (const [name, value] of this.variables) if (this.descriptors.has(Number(value))) this.variables.delete(name);
    if (this.descriptors.size > 0) {
      this.output.warn(["the connection to the proxy was lost, and its descriptors with it", ...this.unpublished()]);
    }
    this.descriptors.clear();
    this.#link = await connect(this.#address);
    this.output.warn([`connected to ${this.#link.url} again`]);
  }

  [Symbol.dispose](): void {
    this.#link.close();
  }
}

const CONNECT_ADVICE: Record<string, string> = {
  EHOSTUNREACH: "Is the proxy running? Start it with `larder proxy`, or name another with --proxy. " +
    "`larder start` runs a server, a proxy and this prompt in one.",
  ENOTSUP: "Start one with `larder proxy --server ADDRESS`, and give the address that it prints to --proxy.",
  EACCES: "Give the proxy's token with --token, or in LARDER_TOKEN.",
};

async function connect({ proxy, token }: ProxyAddress): Promise<Link> {
  try {
    return await Link.open(proxy, token);
  } catch (error) {
    const advice = CONNECT_ADVICE[errnoOf(error) ?? ""];
    throw advice ? new AdvisedError(error, [advice]) : error;
  }
}
