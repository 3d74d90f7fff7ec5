import assert from "node:assert/strict";
import { PROJECT, run } from "../support/process.ts";

/** Each archive holds `root/`, `cache/` and `manifest.json`. One that has been released never changes. */
export const FIXTURES = `${PROJECT}tests/formats/fixtures/`;

interface StoredVersion {
  path: string;
  text: string;
  version: number;
}

/** What the release that wrote a fixture had stored. */
export interface Manifest {
  /** On the server, and cached. */
  current: (StoredVersion & { permissions: number })[];
  /** In history. */
  old: StoredVersion[];
  links: Record<string, string>;
  unsent: { path: string; text: string };
}

export async function tar(...args: string[]) {
  const { code, stderr } = await run(args, { program: ["tar"] });
  assert.equal(code, 0, stderr);
}
