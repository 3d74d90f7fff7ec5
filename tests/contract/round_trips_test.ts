import assert from "node:assert/strict";
import { KiB } from "../../protocol/limits.ts";
import { randomBytes } from "../support/data.ts";
import { below, until } from "../support/expect.ts";
import { MODES, Rig } from "../support/rig.ts";
import { test } from "../support/test.ts";
import { draft, linked } from "./setting.ts";

/** So long that no heartbeat, renewal or poll falls into a count. */
const HOUR = 3_600_000;

for (const mode of MODES) {
  const warm = mode === "check" ? 1 : 0;
  test(`round trips: cold open 1, warm open ${warm}, small close 1, read, write and seek 0 (${mode})`, async () => {
    await using rig = await Rig.start({ lease: HOUR, ttr: HOUR });
    await (await rig.client()).put("f", randomBytes(100 * KiB));
    const proxy = await rig.proxy({ mode, timeout: HOUR });
    const client = await proxy.client();
    await linked(client, true);
    const sent = async () => (await client.call("stats", {})).messagesSent;
    const costs = async (count: number, work: () => Promise<unknown>) => {
      const before = await sent();
      const bytes = await proxy.relay.count(work);
      assert.equal(await sent() - before, count);
      return bytes;
    };

    await costs(1, () => client.get("f"));
    below((await costs(warm, () => client.get("f"))).down, KiB, "what a warm open brings");
    let fd = 0;
    await costs(warm, async () => fd = await client.open("f", "write"));
    await costs(0, async () => {
      await client.call("lseek", { fd, offset: -5, whence: "end" });
      await client.write(fd, "a new ending");
      await client.readAll(fd);
    });
    await costs(1, () => client.call("close", { fd }));
    below((await costs(warm, () => client.get("f"))).down, KiB, "what an open after its own close brings");
    await costs(1, async () => fd = await client.open("new", "create"));
    await client.write(fd, "text");
    await costs(1, () => client.call("sync", { fd }));
    await costs(0, () => client.call("close", { fd }));
  });
}

test("round trips: an open during a commit does not cost the writer's proxy its new copy", async () => {
  await using rig = await Rig.start();
  const proxy = await rig.proxy();
  const [writer, reader] = [await proxy.client(), await proxy.client()];
  await writer.put("f", randomBytes(100 * KiB, 1));
  const fd = await draft(writer, "f", randomBytes(100 * KiB, 2));
  // The commit leaves first, and the open a little later, but the server gets them together and answers the open first.
  proxy.relay.up.hold(true);
  const { requests } = await reader.call("stats", {});
  const sentAt = async (count: number) =>
    await until("it is sent", async () => (await reader.call("stats", {})).requests === requests + count && Date.now());
  const closing = writer.call("close", { fd });
  const committedAt = await sentAt(1);
  await until("the clock has moved", () => Date.now() > Number(committedAt));
  const reading = reader.get("f");
  await sentAt(2);
  proxy.relay.up.hold(false);
  await Promise.all([closing, reading]);
  below((await proxy.relay.count(() => writer.get("f"))).down, KiB, "what the next open brings");
});
