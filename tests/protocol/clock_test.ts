import { nextTurn } from "../../protocol/clock.ts";
import { below } from "../support/expect.ts";
import { test } from "../support/test.ts";

test("a busy loop that takes turns hears from a socket within a few of them", async () => {
  using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  using near = await Deno.connect({ hostname: "127.0.0.1", port: listener.addr.port });
  using far = await listener.accept();
  near.setNoDelay(true);
  const waits = [];
  while (waits.length < 9) {
    let [isHeard, turns] = [false, 0];
    far.read(new Uint8Array(8)).then(() => isHeard = true);
    await near.write(Uint8Array.of(1));
    for (; !isHeard; turns++) {
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 4);
      await nextTurn();
    }
    waits.push(turns);
  }
  // Left to itself, Deno takes about 60.
  below(waits.sort((a, b) => a - b)[4], 30, "the median count of turns");
});
