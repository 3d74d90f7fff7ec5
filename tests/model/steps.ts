import * as fc from "fast-check";
import { KiB } from "../../protocol/limits.ts";

/** A path as it is spelled, or a number that picks one of those that exist when the step runs. */
export type Place = string | number;

const name = fc.constantFrom("a", "b");
const spelled = fc.oneof(
  { weight: 4, arbitrary: name },
  { weight: 3, arbitrary: fc.tuple(name, name).map((names) => names.join("/")) },
  { weight: 1, arbitrary: fc.tuple(name, name, name).map((names) => names.join("/")) },
);
/** Picks a client, a descriptor, a path or an unsent file from those that there are. */
const pick = fc.nat(59);
const place: fc.Arbitrary<Place> = fc.oneof(spelled, pick, pick);
const sometimes = fc.constantFrom(false, false, false, true);

/** Deltas start at 128 KiB, and an open brings up to 256 KiB with it. */
const size = fc.oneof(
  { weight: 1, arbitrary: fc.nat(40) },
  {
    weight: 2,
    arbitrary: fc.constantFrom(0, 32 * KiB + 1, 128 * KiB - 1, 128 * KiB, 200_000, 256 * KiB, 256 * KiB + 1, 400_000),
  },
);
/** Few seeds, so that files often have the same content, or start alike. */
const content = { size, seed: fc.nat(3) };
const offset = fc.option(size, { nil: undefined, freq: 2 });
const guard = fc.constantFrom("none", "none", "seen", "current");

function step<const Op extends string, Fields>(op: Op, fields: { [K in keyof Fields]: fc.Arbitrary<Fields[K]> }) {
  const record = fc.record({ op: fc.constant(op), who: pick, ...fields }, { noNullPrototype: true });
  return record as fc.Arbitrary<{ op: Op; who: number } & Fields>;
}

const often = <T>(weight: number, arbitrary: fc.Arbitrary<T>) => ({ weight, arbitrary });

export const anyStep = fc.oneof(
  often(
    10,
    step("open", {
      path: place,
      mode: fc.constantFrom("read", "write", "write", "create", "create", "create_new"),
      truncate: sometimes,
      append: sometimes,
      deferred: sometimes,
    }),
  ),
  often(6, step("read", { length: size, offset })),
  often(10, step("write", { ...content, offset })),
  often(2, step("lseek", { offset: fc.integer({ min: -20, max: 20 }), whence: fc.constantFrom("set", "cur", "end") })),
  often(2, step("truncate", { size })),
  often(8, step("close", { guard, force: sometimes })),
  often(3, step("sync", { guard, force: sometimes })),
  often(1, step("abort", {})),
  often(7, step("put", { path: place, ...content })),
  often(9, step("get", { path: place })),
  often(1, step("race", { path: place, ...content })),
  often(3, step("stat", { path: place, follow: fc.boolean() })),
  often(3, step("list", { path: fc.oneof(fc.constant(""), place) })),
  often(4, step("mkdir", { path: spelled })),
  often(1, step("rmdir", { path: place })),
  often(3, step("unlink", { path: place })),
  often(5, step("rename", { from: place, to: spelled, noReplace: sometimes })),
  often(2, step("symlink", { path: spelled, target: fc.oneof(spelled, fc.constantFrom("../a", "../b", "a/../b")) })),
  often(1, step("setattr", { path: place, permissions: fc.constantFrom(0o700, 0o755), mtime: fc.nat() })),
  often(2, step("retry", { path: fc.option(spelled, { nil: undefined }), guard })),
  often(1, step("discard", {})),
  often(1, step("disconnect", { restartsProxy: sometimes })),
);

export type Step = typeof anyStep extends fc.Arbitrary<infer T> ? T : never;
export type StepOf<Op extends Step["op"]> = Extract<Step, { op: Op }>;
