import assert from "node:assert/strict";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { AwsClient } from "aws4fetch";
import postgres from "postgres";
import { hashBytes } from "../../../protocol/content.ts";
import { CLUSTER_LIMITS } from "../../../protocol/limits.ts";
import { type Backend, openBackend } from "../../../server/store/cluster/backend.ts";
import { ClusterStore, type ClusterStoreOptions } from "../../../server/store/cluster/cluster_store.ts";
import { OBJECTS } from "../../../server/store/cluster/objects.ts";
import type { ClusterLimits, ClusterOptions } from "../../../server/store/cluster/options.ts";
import type { Commit, Store } from "../../../server/store/store.ts";
import { decode, encode } from "../../support/data.ts";
import { until } from "../../support/expect.ts";
import { launch } from "../../support/process.ts";
import { Relay } from "../../support/relay.ts";

export const AUTHOR = { by: "tester", guard: () => {} };
/** For tests of outages, which would otherwise spend their time waiting. */
export const IMPATIENT = { patienceMs: 300, queryMs: 1_000, transferMs: 1_000 };

function setting(name: string) {
  const value = Deno.env.get(name);
  assert.ok(value, `${name} is not set: run this under tests/support/services.sh`);
  return value;
}

const connect = (url: string) => postgres(url, { onnotice: () => {}, backoff: () => 0.05 });

/** A database and a bucket of its own, in the services that `services.sh` started. */
export class Cluster implements AsyncDisposable {
  readonly options: Required<ClusterOptions>;
  /** For looking behind the store's back. */
  readonly sql: postgres.Sql;
  #parts = new AsyncDisposableStack();
  #backend?: Backend;

  private constructor(name: string) {
    this.options = {
      store: new URL(`/${name}`, setting("TEST_POSTGRES_URL")).href,
      blobs: "s3://larder-tests/" + name,
      s3Endpoint: setting("TEST_S3_ENDPOINT"),
      credentials: {
        accessKeyId: setting("TEST_S3_KEY"),
        secretAccessKey: setting("TEST_S3_SECRET"),
        region: "us-east-1",
      },
    };
    this.sql = this.#parts.adopt(connect(this.options.store), (sql) => sql.end({ timeout: 0 }));
  }

  /** `clauses` are added to CREATE DATABASE. */
  static async create(clauses = "") {
    const name = `test_${crypto.randomUUID().replaceAll("-", "")}`;
    const cluster = new Cluster(name);
    await using admin = connect(setting("TEST_POSTGRES_URL"));
    await admin.unsafe(`create database ${name} ${clauses}`);
    const { s3Endpoint, credentials } = cluster.options;
    const s3 = new AwsClient({ ...credentials, service: "s3" });
    const response = await s3.fetch(`${s3Endpoint}/larder-tests`, { method: "PUT" });
    assert.ok(response.ok, await response.text());
    return cluster;
  }

  /** One more server's view of the store. It is closed with the cluster. */
  async open(options: Partial<ClusterStoreOptions> = {}) {
    return this.#parts.use(await ClusterStore.open({ ...this.options, ...options }));
  }

  /** The database's URL by way of `relay`. */
  async relayed() {
    const url = new URL(this.options.store);
    const relay = this.#parts.use(await Relay.start(Number(url.port)));
    url.port = String(relay.port);
    return { relay, url: url.href };
  }

  /** A store whose every connection to PostgreSQL goes through `relay`. */
  async openBehindRelay(options: Partial<ClusterStoreOptions> = {}) {
    const { relay, url } = await this.relayed();
    return { relay, store: await this.open({ store: url, ...options }) };
  }

  /** Both services, as the store's own parts see them. */
  async connect(limits: Partial<ClusterLimits> = {}, options: Partial<ClusterOptions> = {}) {
    const settings = { limits: { ...CLUSTER_LIMITS, ...limits }, create: true };
    return this.#parts.use(await openBackend({ ...this.options, ...options }, settings));
  }

  /** The keys of the content that is in the bucket. */
  async objects() {
    this.#backend ??= await this.connect();
    return (await Array.fromAsync(this.#backend.bucket.list(OBJECTS))).flat();
  }

  /** The flags and the variables that lead a `larder` process here. */
  get command() {
    const { store, blobs, s3Endpoint, credentials } = this.options;
    return {
      flags: ["--store", store, "--blobs", blobs, "--s3-endpoint", s3Endpoint],
      env: { AWS_ACCESS_KEY_ID: credentials.accessKeyId, AWS_SECRET_ACCESS_KEY: credentials.secretAccessKey },
    };
  }

  async launchServer(flags: string[] = [], env: Record<string, string> = {}) {
    const { command } = this;
    return this.#parts.use(await launch(["server", ...command.flags, ...flags], { env: { ...command.env, ...env } }));
  }

  /** Makes the next change, or the next transaction with this `event`, stop in its COMMIT until `release`. */
  async holdNextCommit(event = "insert on larder.receipts") {
    const session = await this.sql.reserve();
    await session.unsafe(`
      select pg_advisory_lock(1, 1);
      create sequence commits;
      create function hold() returns trigger language plpgsql as $$ begin
        if nextval('commits') = 1 then perform pg_advisory_xact_lock(1, 1); end if;
        return null;
      end $$;
      create constraint trigger hold after ${event} initially deferred
        for each row execute function hold()`);
    return {
      reached: () => this.waiters(1),
      release: () => session`select pg_advisory_unlock(1, 1)`.finally(() => session.release()),
    };
  }

  /** Resolves once this many of the store's transactions wait for a lock. */
  async waiters(count: number) {
    await until(`${count} transactions wait`, async () => {
      const waiting = await this.sql`
        select from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'`;
      return waiting.length >= count;
    });
  }

  async count(table: string) {
    return (await this.sql`select count(*)::integer from larder.${this.sql(table)}`)[0].count as number;
  }

  async [Symbol.asyncDispose]() {
    await this.#parts.disposeAsync();
    await using admin = connect(setting("TEST_POSTGRES_URL"));
    await admin.unsafe(`drop database ${new URL(this.options.store).pathname.slice(1)} with (force)`);
  }
}

/** Stops PostgreSQL as a crash would, runs `meanwhile`, and starts it again. */
export async function crashPostgres(meanwhile: () => Promise<unknown> = () => Promise.resolve()) {
  const control = async (action: string) => {
    const script = fileURLToPath(new URL("../../support/services.sh", import.meta.url));
    const { success, stderr } = await new Deno.Command(script, { args: ["--postgres", action] }).output();
    assert.ok(success, decode(stderr));
  };
  await control("crash");
  await meanwhile().finally(() => control("start"));
}

/** Runs `meanwhile` while every commit that writes waits for a synchronous standby that isn't there. */
export async function loseStandby(meanwhile: () => Promise<unknown>) {
  await using admin = connect(setting("TEST_POSTGRES_URL"));
  const expect = async (names: string) => {
    await admin.unsafe(`alter system set synchronous_standby_names = '${names}'`);
    await admin`select pg_reload_conf()`;
    // Another process passes the setting on to the sessions, so only a commit shows that it has taken effect.
    await until("the setting holds", async () => await commitWaits() === (names !== ""));
  };
  await expect("absent");
  await meanwhile().finally(() => expect(""));
}

async function commitWaits() {
  let waited = false;
  const options = { query_timeout: 0.2, onnotice: () => waited = true };
  await using sql = postgres(setting("TEST_POSTGRES_URL"), options);
  await sql`select pg_logical_emit_message(true, 'test', '')`.catch(() => {});
  return waited;
}

export function stage(store: Store, content: string | Uint8Array): Commit {
  const bytes = typeof content === "string" ? encode(content) : content;
  const upload = crypto.randomUUID();
  const file = join(store.stagingDir, upload);
  Deno.writeFileSync(file, bytes);
  return { ...AUTHOR, upload, file, size: bytes.length, hash: hashBytes(bytes), base: 0 };
}

export function put(store: Store, path: string, content: string | Uint8Array) {
  return store.commit(path, stage(store, content));
}

export async function get(store: Store, path: string) {
  using content = (await store.open(path)).content;
  assert.ok(content, `${path} is not a file`);
  return await content.read(0, content.size);
}

export const text = async (store: Store, path: string) => decode(await get(store, path));

export async function versionsOf(store: Store, path: string) {
  return (await store.history(path, { limit: 100_000 })).versions.map(({ version }) => version);
}
