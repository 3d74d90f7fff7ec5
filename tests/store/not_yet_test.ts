import assert from "node:assert/strict";
import { nextTurn } from "../../protocol/clock.ts";
import { NotYet, whenReady } from "../../server/store/directory/not_yet.ts";

Deno.test("slow work that fails while nobody waits does not end the process, and fails a later waiter", async () => {
  const wait = new NotYet(Promise.reject(new Error("the disk is full")));
  await nextTurn();
  await nextTurn();
  await assert.rejects(
    whenReady(() => {
      throw wait;
    }),
    /the disk is full/,
  );
});
