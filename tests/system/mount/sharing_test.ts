import assert from "node:assert/strict";
import { decode, encode } from "../../support/data.ts";
import { until } from "../../support/expect.ts";
import { test } from "../../support/test.ts";
import { python, startSite, versionSizes } from "./site.ts";

async function contentOf(file: Deno.FsFile): Promise<string> {
  await file.seek(0, Deno.SeekMode.Start);
  const buffer = new Uint8Array(1024);
  return decode(buffer.subarray(0, await file.read(buffer) ?? 0));
}

for (const mode of ["push", "check"]) {
  test(`two mounts share a tree in ${mode} mode`, async ({ step }) => {
    await using site = await startSite();
    const [a, b] = await Promise.all([site.mount("a", ["--mode", mode]), site.mount("b", ["--mode", mode])]);
    // Prefetch lists directories, and so has the server watch more than each single name.
    const unlisted = await site.mount("unlisted", ["--mode", mode, "--no-prefetch"]);

    await step("programs on one mount see a write at once, and other mounts at fsync or close", async () => {
      await Deno.writeTextFile(a.join("shared"), "old");
      using reader = await Deno.open(a.join("shared"));
      assert.equal(await contentOf(reader), "old");
      {
        using writer = await Deno.open(a.join("shared"), { write: true });
        await writer.write(encode("newer"));
        assert.equal(await contentOf(reader), "newer");
        assert.equal(await Deno.readTextFile(a.join("shared")), "newer");
        assert.equal(await Deno.readTextFile(b.join("shared")), "old");
        await writer.sync();
        assert.equal(await Deno.readTextFile(b.join("shared")), "newer");
        await writer.write(encode("!"));
      }
      assert.equal(await Deno.readTextFile(b.join("shared")), "newer!");
    });

    await step("a descriptor keeps its version, and the name keeps its inode number", async () => {
      await Deno.writeTextFile(a.join("held"), "version 0");
      using reader = await Deno.open(b.join("held"));
      const before = await reader.stat();
      for (let round = 1; round <= 20; round++) {
        const text = `version ${round}`.repeat(round);
        await Deno.writeTextFile(a.join(round % 2 ? "held" : "held.tmp"), text);
        if (round % 2 === 0) await Deno.rename(a.join("held.tmp"), a.join("held"));
        assert.equal(await Deno.readTextFile(b.join("held")), text);
      }
      assert.equal((await Deno.stat(b.join("held"))).ino, before.ino);
      await Deno.remove(a.join("held"));
      await assert.rejects(Deno.stat(b.join("held")), Deno.errors.NotFound);
      assert.equal(await contentOf(reader), "version 0");
      assert.equal((await reader.stat()).size, before.size);
    });

    await step("an open sees the latest close, while other programs read the same file", async () => {
      await Deno.writeTextFile(a.join("raced"), "0000");
      let racing = true;
      const readers = [1, 2].map(async () => {
        while (racing) assert.match(await Deno.readTextFile(b.join("raced")), /^\d{4}$/);
      });
      const writer = (async () => {
        for (let round = 1000; round < 1100; round++) {
          await Deno.writeTextFile(a.join("raced"), String(round));
          assert.equal(await Deno.readTextFile(b.join("raced")), String(round));
        }
      })().finally(() => racing = false);
      await Promise.all([writer, ...readers]);
    });

    await step("every kind of change reaches a kernel that has the old state cached", async () => {
      const describe = "stat -c '%N %F %a %s' thing thing/inner/file 2>&1 || true; cat thing 2>&1 || true; ls";
      const changes = [
        "echo file > thing",
        "chmod 600 thing",
        "truncate -s 2 thing",
        "rm thing; mkdir -p thing/inner; echo deep > thing/inner/file",
        "mv thing/inner thing/outer",
        "mv thing away; ln -s away/outer/file thing",
        "ln -sfn away thing; mv away/outer away/inner",
        "rm thing",
      ];
      for (const [index, change] of changes.entries()) {
        // A fresh directory each time, since a mount stops caching names in one that others are changing.
        await a.sh(`mkdir kind${index}; cd kind${index}; ${changes.slice(0, index).join(";")}`);
        const before = await b.sh(`cd kind${index}; ${describe}`);
        const after = await a.sh(`cd kind${index}; ${change}; ${describe}`);
        assert.notEqual(after, before);
        assert.equal(await b.sh(`cd kind${index}; ${describe}`), after, change);
      }
    });

    await step("a removal reaches it after an earlier change has ended the server's watch on the name", async () => {
      const cases = [["touch x", "chmod 600 x", "rm x"], ["mkdir x", "chmod 700 x", "rmdir x"]];
      for (const [index, [make, change, remove]] of cases.entries()) {
        await a.sh(`mkdir twice${index}; cd twice${index}; ${make}`);
        await unlisted.sh(`test -e twice${index}/x`);
        await a.sh(`cd twice${index}; ${change}; ${remove}`);
        assert.equal(await unlisted.sh(`test -e twice${index}/x || echo gone`), "gone\n", make);
      }
    });

    await step("appends that race on two mounts may lose lines, but never tear one", async () => {
      await a.sh("mkdir appends; : > appends/log");
      const append = (word: string) => `for n in $(seq 40); do echo ${word} >> appends/log; cat appends/log; done`;
      const outputs = await Promise.all([a, a, b, b].map((mount, n) => mount.sh(append(`a${"b".repeat(3 * n)}c`))));
      for (const line of outputs.join("").trimEnd().split("\n")) assert.match(line, /^a(bbb)*c$/);
    });

    await step("an open that was overtaken between its lookup and the file gets the latest version", async () => {
      // O_PATH looks the name up and opens nothing, so it stops an open halfway.
      const script = `
        def put(path, text):
          with open(path, "w") as file: file.write(text)
        put("overtaken", "first")
        found, reader = os.open("overtaken", os.O_PATH), open("overtaken")
        put("${b.join("overtaken")}", "the second"); os.stat("overtaken"); reader.close()
        print(open(f"/proc/self/fd/{found}").read())
        found = os.open("overtaken", os.O_PATH)
        put("overtaker", "third"); os.rename("overtaker", "overtaken")
        print(open(f"/proc/self/fd/{found}").read())`;
      assert.equal(await python(a, script), "the second\nthird\n");
    });

    await step("a change below a directory that this mount has renamed reaches it", async () => {
      await a.sh("mkdir -p from/sub; echo 1 > from/sub/f; cat from/sub/f; mv from to");
      await b.sh("rm to/sub/f; mkdir to/sub/f; echo 22 > to/sub/f/g");
      assert.equal(await a.sh("cat to/sub/f/g"), "22\n");
    });

    await step("a close of an old version wins, and this mount sees it too", async () => {
      await Deno.writeTextFile(a.join("contest"), "base");
      {
        using slow = await Deno.open(a.join("contest"), { write: true });
        await Deno.writeTextFile(b.join("contest"), "from b");
        assert.equal(await Deno.readTextFile(a.join("contest")), "from b");
        await slow.write(encode("A"));
      }
      for (const mount of [a, b]) assert.equal(await Deno.readTextFile(mount.join("contest")), "Aase");
    });

    await step("a new file that is still open can be listed, renamed and unlinked", async () => {
      await Deno.mkdir(a.join("fresh"));
      {
        using kept = await Deno.open(a.join("fresh/kept"), { create: true, write: true });
        using dropped = await Deno.open(a.join("fresh/dropped"), { create: true, read: true, write: true });
        await kept.write(encode("kept"));
        await dropped.write(encode("dropped"));
        const names = async () => (await Array.fromAsync(Deno.readDir(a.join("fresh")))).map(({ name }) => name).sort();
        assert.deepEqual(await names(), ["dropped", "kept"]);
        await assert.rejects(Deno.remove(a.join("fresh")), { code: "ENOTEMPTY" });
        await Deno.remove(a.join("fresh/dropped"));
        await Deno.rename(a.join("fresh/kept"), a.join("fresh/moved"));
        await kept.write(encode("!"));
        assert.deepEqual(await names(), ["moved"]);
        assert.equal(await contentOf(dropped), "dropped");
        assert.equal((await dropped.stat()).nlink, 0);
      }
      assert.equal(await b.sh("ls fresh; cat fresh/moved"), "moved\nkept!");
    });

    await step("a file's time is the same before its close, after it, and on another mount", async () => {
      const file = await Deno.create(a.join("timed"));
      await file.write(encode("x"));
      const { mtime } = await file.stat();
      file.close();
      for (const mount of [a, b]) assert.deepEqual((await Deno.stat(mount.join("timed"))).mtime, mtime);
    });

    await step("of two mounts that create one name exclusively, one succeeds", async () => {
      for (let round = 0; round < 20; round++) {
        const claim = (path: string) =>
          Deno.writeTextFile(path, "mine", { createNew: true }).then(() => "ok", (e) => e.code);
        const outcomes = await Promise.all([a, b].map((mount) => claim(mount.join(`lock${round}`))));
        assert.deepEqual(outcomes.sort(), ["EEXIST", "ok"]);
      }
    });

    await step("an edit in the server's directory shows", async () => {
      await a.sh("echo inside > outside; cat outside");
      await Deno.writeTextFile(`${site.root}/outside`, "edited\n");
      await until("the edit shows", async () => await Deno.readTextFile(a.join("outside")) === "edited\n");
    });

    await step("a read-only open makes no version", async () => {
      await a.sh("echo once > calm; cat calm; exec 3<> calm; exec 3>&-");
      assert.deepEqual(await versionSizes(a, "calm"), [5]);
    });
  });
}

test("two mounts that change one directory at once never wait out each other's lease", async () => {
  // With a lease this long, a single stall would outlast the scripts' time limit.
  await using site = await startSite(["--lease", "10m"]);
  const [a, b] = await Promise.all([site.mount("a"), site.mount("b")]);
  await a.sh("mkdir busy");
  const work = (me: string) => `
    cd busy; set -C
    for n in $(seq 50); do
      echo $n > ${me}$n.tmp; mv ${me}$n.tmp ${me}$n
      if ((n % 10 == 0)); then ls -l > /dev/null 2>&1 || true; fi
    done`;
  await Promise.all([a.sh(work("a")), b.sh(work("b"))]);
  for (const mount of [a, b]) assert.equal(await mount.sh("cat busy/* | wc -l"), "100\n");
});

test("a mount in pull mode shows another's write once its time-to-refresh has passed", async () => {
  await using site = await startSite();
  const [a, b] = await Promise.all([site.mount("a"), site.mount("b", ["--mode", "pull", "--ttr", "300ms"])]);
  await a.sh("echo one > f");
  await until("the file shows", async () => await b.sh("cat f 2>&1 || true") === "one\n");
  await a.sh("echo second > f");
  await until("the write shows", async () => await b.sh("cat f") === "second\n");
});
