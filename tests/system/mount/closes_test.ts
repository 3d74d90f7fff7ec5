import assert from "node:assert/strict";
import { encode } from "../../support/data.ts";
import { test } from "../../support/test.ts";
import { python, startSite, versionSizes } from "./site.ts";

test("a file is published when its writer has finished, and not before", async ({ step }) => {
  await using site = await startSite();
  const a = await site.mount("a");

  await step("closing a duplicate between writes makes no version", async () => {
    {
      // Deno duplicates the descriptor for each write.
      using file = await Deno.create(a.join("duplicated"));
      for (const text of ["one", "two", "three"]) await file.write(encode(text));
    }
    assert.deepEqual(await versionSizes(a, "duplicated"), [11]);
  });

  await step("nor does starting a program, or another's opening the file and closing it", async () => {
    const script = `
      fd = os.open("parent", os.O_CREAT | os.O_WRONLY)
      os.write(fd, b"half")
      subprocess.run(["touch", "parent"], check=True)
      os.write(fd, b"half")
      os.close(fd)`;
    await python(a, script);
    assert.deepEqual(await versionSizes(a, "parent"), [8]);
  });

  await step("nor does handing a truncated file to a child that has yet to write", async () => {
    const script = `
      with open("handed", "w") as old: old.write("old")
      with open("handed", "w") as output: child = subprocess.Popen("cat", stdin=subprocess.PIPE, stdout=output)
      child.communicate(b"newer")`;
    await python(a, script);
    assert.deepEqual(await versionSizes(a, "handed"), [3, 5]);
  });

  await step("a writer's close publishes, though its shell or its own second open still holds the file", async () => {
    assert.equal(await a.sh(`exec 3> held; /bin/echo child >&3; cat ${site.root}/held`), "child\n");
    const script = `
      idle, busy = os.open("held", os.O_RDWR), os.open("held", os.O_RDWR)
      os.write(busy, b"twice"); os.close(busy)
      print(open("${site.root}/held").read(), end="")`;
    assert.equal(await python(a, script), "twice\n");
  });

  await step("a rename before the close carries what has been written", async () => {
    const script = `
      with open("target", "w") as old: old.write("old")
      fd = os.open("temporary", os.O_CREAT | os.O_EXCL | os.O_WRONLY)
      os.write(fd, b"replaced")
      os.rename("temporary", "target")
      print(open("${site.root}/target").read())`;
    assert.equal(await python(a, script), "replaced\n");
  });
});

test("a close reports a failed commit, though its program holds an older version of the file", async () => {
  await using site = await startSite();
  const [a, b] = await Promise.all([site.mount("a"), site.mount("b")]);
  await a.sh("mkdir d; echo first > d/f");
  const script = `
    older = os.open("d/f", os.O_RDWR)
    with open("${b.join("d/f")}", "w") as file: file.write("second")
    newer = os.open("d/f", os.O_WRONLY); os.write(newer, b"third")
    os.rename("${b.join("d")}", "${b.join("e")}")
    print(refusal(os.close, newer))`;
  assert.equal(await python(a, script), "ENOENT\n");
});

test("a write with O_DSYNC is stored when it returns, even if the file changed during its open", async () => {
  await using site = await startSite();
  const [a, b] = await Promise.all([site.mount("a"), site.mount("b", ["--mode", "pull", "--ttr", "never"])]);
  await a.sh("echo first > f");
  // The listing tells the proxy of the new size, while the kernel still has the old one.
  const script = `
    def store(text):
      fd = os.open("f", os.O_WRONLY | os.O_DSYNC); os.write(fd, text)
      print(open("${site.root}/f").read(), end=""); os.close(fd)
    store(b"FIRST"); os.stat("f")
    with open("${a.join("f")}", "w") as file: file.write("the second\\n")
    os.listdir(); store(b"THE")`;
  assert.equal(await python(b, script), "FIRST\nTHE second\n");
});
