import { type Clock, nextTurn } from "../../protocol/clock.ts";
import { MESH_LIMITS } from "../../protocol/limits.ts";
import type { HeldFile } from "../../protocol/mesh_methods.ts";
import { isWithin } from "../../protocol/paths.ts";
import { type Copies, NEVER_CHECKED } from "../cache/copies.ts";
import type { Copy } from "../cache/copy.ts";
import type { Origin } from "../origin.ts";
import { by } from "./deadline.ts";
import type { Findings, Search } from "./master_search.ts";
import type { Origins } from "./origins.ts";

const COPIES_A_TURN = 500;

export interface CopyShelf {
  copies: Copies;
  origins: Origins;
  /** A proxy's server. A peer leaves it out: its masters answer for themselves. */
  server?: Origin;
  clock: Clock;
}

/** Finds the valid copies that match. */
export async function searchCopies(shelf: CopyShelf, { glob, within, deadline }: Search): Promise<Findings> {
  const matches: Copy[] = [];
  let looked = 0;
  let truncated = false;
  for (const [copy] of shelf.copies.numbered()) {
    if (++looked % COPIES_A_TURN === 0) await nextTurn();
    truncated = matches.length === MESH_LIMITS.replies || performance.now() >= deadline;
    if (truncated) break;
    const { origin, path } = copy.label;
    const isListed = copy.isComplete && copy.standing === "current" && (origin !== "" || shelf.server);
    if (isListed && isWithin(path, within) && glob.matches(path)) matches.push(copy);
  }
  const byOrigin = Map.groupBy(matches, ({ label }) => label.origin);
  const valid = await Promise.all([...byOrigin].map(([name, copies]) => validOf(shelf, { name, copies, deadline })));
  return { files: valid.flat().map(describeCopy), truncated };
}

export function describeCopy({ label: { origin, store, path, attributes } }: Copy): HeldFile {
  const { version, size, mtime, permissions, hash } = attributes;
  return { origin, store, path, version, size, mtime, permissions, hash, master: false };
}

/** Those that the freshness mode trusts or the origin confirms now, or, with that away, within their time-to-refresh. */
async function validOf(shelf: CopyShelf, group: { name: string; copies: Copy[]; deadline: number }): Promise<Copy[]> {
  const { origins, server, clock } = shelf;
  const { name, copies, deadline } = group;
  const known = (): Origin | undefined => name === "" ? server : origins.known(name);
  const isInvalid = (copy: Copy): boolean =>
    copy.standing !== "current" || (name !== "" && origins.stateOf(copy).state === "invalid");
  const doubtful = new Set(copies.filter((copy) => !isInvalid(copy) && !known()?.view.trustedFor(copy.label.path)));
  const check = async (): Promise<boolean> => {
    const origin = name === "" ? server : await origins.reach(name);
    if (origin) await confirm(origin, doubtful);
    return origin !== undefined;
  };
  const wasChecked = doubtful.size > 0 && await by(deadline, check());
  const ttr = known()?.keeper.settings.ttr ?? 0;
  const isInTime = ({ label: { checkedAt } }: Copy): boolean =>
    checkedAt !== NEVER_CHECKED && (ttr === "never" || clock.now() - checkedAt < ttr);
  return copies.filter((copy) => !isInvalid(copy) && (!doubtful.has(copy) || (!wasChecked && isInTime(copy))));
}

/** Takes out of `doubtful` the copies that the origin confirms. */
async function confirm({ link, view }: Origin, doubtful: Set<Copy>): Promise<void> {
  const copies = [...doubtful];
  const asked = copies.map(({ label }) => ({ path: label.path, version: label.attributes.version }));
  await link.run(async (attachment) => {
    const question = { ...view.ask(attachment.terms.store), hold: false };
    const answer = await attachment.call("store.validate", { copies: asked });
    asked.forEach(({ path }, index) => {
      const attributes = answer.attributes[index] ?? undefined;
      view.learn(question, { path, attributes });
      if (attributes?.kind === "file" && copies[index].matches(question.store, attributes)) {
        doubtful.delete(copies[index]);
      }
    });
  }, "quickly");
}
