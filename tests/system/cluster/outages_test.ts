import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { MiB } from "../../../protocol/limits.ts";
import { collectGarbage } from "../../../server/store/cluster/collector.ts";
import { randomBytes } from "../../support/data.ts";
import { fails, sameBytes } from "../../support/expect.ts";
import { Relay } from "../../support/relay.ts";
import { test } from "../../support/test.ts";
import {
  AUTHOR,
  Cluster,
  crashPostgres,
  get,
  IMPATIENT,
  loseStandby,
  put,
  stage,
  text,
  versionsOf,
} from "./cluster.ts";
import { cutShort, hangUp, refusal, S3Front, silence } from "./s3_front.ts";

test("a commit whose COMMIT goes unanswered is applied once, and succeeds", async () => {
  await using cluster = await Cluster.create();
  const { store, relay } = await cluster.openBehindRelay();
  const held = await cluster.holdNextCommit();
  const committing = put(store, "a", "once");
  await held.reached();
  relay.cut();
  await cluster.waiters(2);
  await held.release();
  const { version, overwrote } = await committing;
  assert.deepEqual([await versionsOf(store, "a"), overwrote], [[version], undefined]);
});

test("a rename whose COMMIT goes unanswered succeeds, and doesn't report its own result as an obstacle", async () => {
  await using cluster = await Cluster.create();
  const { store, relay } = await cluster.openBehindRelay();
  await put(store, "a", "moved");
  const held = await cluster.holdNextCommit();
  const renaming = store.rename("a", "b", { ...AUTHOR, noReplace: true });
  await held.reached();
  relay.cut();
  await held.release();
  assert.deepEqual((await renaming).facts.map(({ attributes }) => attributes?.kind), [undefined, "file", "directory"]);
});

test("a serialisation failure and a deadlock are retried", async () => {
  await using cluster = await Cluster.create();
  const store = await cluster.open();
  await cluster.sql.unsafe(`
    create sequence attempts;
    create function refuse() returns trigger language plpgsql as $$ begin
      case nextval('attempts') when 1 then raise serialization_failure; when 2 then raise deadlock_detected;
      else return new; end case;
    end $$;
    create trigger refuse before insert on larder.receipts for each row execute function refuse()`);
  const { version } = await put(store, "a", "third time");
  assert.deepEqual(await versionsOf(store, "a"), [version]);
  assert.equal((await cluster.sql`select last_value::integer from attempts`)[0].last_value, 3);
});

test("while PostgreSQL is down every call says so, and afterwards nothing is lost", async () => {
  await using cluster = await Cluster.create();
  const store = await cluster.open({ limits: IMPATIENT });
  await put(store, "a", "before");
  const commit = stage(store, "during");
  await crashPostgres(async () => {
    for (const call of [() => store.open("a"), () => store.commit("b", commit), () => store.coordinator.cover(1_000)]) {
      assert.match((await fails(call, "EHOSTUNREACH")).message, /^PostgreSQL is unavailable \(\w+\)$/);
    }
  });
  await store.commit("b", commit);
  assert.deepEqual([await text(store, "a"), await text(store, "b")], ["before", "during"]);
});

test("without its synchronous standby, no commit or repeat is acknowledged and no object is deleted", async () => {
  await using cluster = await Cluster.create();
  const limits = { patienceMs: 100, queryMs: 500 };
  const store = await cluster.open({ limits });
  const collector = await cluster.connect({ ...limits, graceMs: 0 });
  await fails(put(store, "missing/a", "garbage"), "ENOENT");
  const objects = await cluster.objects();
  // An empty file needs no object, so the transaction that publishes it is the first to wait.
  const commit = stage(store, "");
  await loseStandby(async () => {
    assert.match((await fails(store.commit("a", commit), "EHOSTUNREACH")).message, /standby/);
    await Promise.all([
      fails(store.committed(commit.upload), "EHOSTUNREACH"),
      fails(collectGarbage(collector), "EHOSTUNREACH"),
    ]);
    assert.deepEqual([await cluster.objects(), objects.length], [objects, 1]);
  });
  const { version } = await store.commit("a", commit);
  assert.deepEqual(await versionsOf(store, "a"), [version]);
});

test("a silent PostgreSQL gives an error and not a hang", async () => {
  await using cluster = await Cluster.create();
  const { store, relay } = await cluster.openBehindRelay({ limits: IMPATIENT });
  await put(store, "a", "before");
  relay.silence();
  await Promise.all([store.open("a"), store.mkdir("d", AUTHOR), store.coordinator.cover(1_000)].map(
    (call: Promise<unknown>) => fails(call, "EHOSTUNREACH"),
  ));
  relay.restore();
  assert.equal(await text(store, "a"), "before");
});

test("a server that falls silent inside a transaction loses its locks", async () => {
  await using cluster = await Cluster.create();
  const { store, relay } = await cluster.openBehindRelay({ limits: { ...IMPATIENT, stalledMs: 300 } });
  const other = await cluster.open();
  const locked = Promise.withResolvers<void>();
  const stalled = store.mkdir("d", { ...AUTHOR, guard: () => locked.resolve(relay.silence()) });
  await locked.promise;
  await Promise.all([other.mkdir("d", AUTHOR), fails(stalled, "EHOSTUNREACH")]);
  relay.restore();
});

test("throttling, server errors and broken connections of S3 are retried", async () => {
  await using cluster = await Cluster.create();
  await using front = await S3Front.start(cluster.options.s3Endpoint);
  const store = await cluster.open({ s3Endpoint: front.url });
  const faults = [refusal(503, "SlowDown"), refusal(500, "InternalError"), refusal(400, "RequestTimeout"), hangUp];
  front.faults = [...faults, refusal(429, "TooManyRequests")];
  assert.equal((await front.during(() => put(store, "a", "patience"))).length, 6);
  front.faults = [...faults, cutShort];
  assert.equal(await text(store, "a"), "patience");
  assert.deepEqual(front.faults, []);
});

test("an object may take longer than the time-out, as long as it keeps moving", async () => {
  await using cluster = await Cluster.create();
  await using link = await Relay.start(cluster.options.s3Endpoint, { rate: 40e6 });
  const limits = { patienceMs: 0, transferMs: 1_000 };
  const store = await cluster.open({ s3Endpoint: `http://127.0.0.1:${link.port}`, limits });
  const bytes = randomBytes(6 * MiB);
  await put(store, "a", bytes);
  sameBytes(await get(store, "a"), bytes);
});

test("while S3 is away, reads and commits say so, nothing is published, and names still work", async () => {
  await using cluster = await Cluster.create();
  await using front = await S3Front.start(cluster.options.s3Endpoint);
  const store = await cluster.open({ s3Endpoint: front.url, limits: { patienceMs: 100, transferMs: 1_000 } });
  const { version } = await put(store, "a", "before");
  const commit = stage(store, "during");
  const outages = [
    [hangUp, "EHOSTUNREACH"],
    [silence, "EHOSTUNREACH"],
    [refusal(503, "SlowDown"), "EHOSTUNREACH"],
    [refusal(403, "AccessDenied"), "EIO"],
    [refusal(403, "QuotaExceeded"), "ENOSPC"],
  ] as const;
  for (const [outage, errno] of outages) {
    front.outage = outage;
    const errors = await Promise.all([fails(store.commit("a", commit), errno), fails(text(store, "a"), errno)]);
    for (const { message } of errors) assert.match(message, /^the S3 service /);
    assert.deepEqual(await versionsOf(store, "a"), [version]);
    assert.ok(existsSync(commit.file));
  }
  front.outage = undefined;
  await store.commit("a", commit);
  assert.equal(await text(store, "a"), "during");
});
