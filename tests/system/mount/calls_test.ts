import assert from "node:assert/strict";
import { until } from "../../support/expect.ts";
import { test } from "../../support/test.ts";
import { python, startSite } from "./site.ts";

test("system calls on a mount", async ({ step }) => {
  await using site = await startSite();
  const [a, b] = await Promise.all([site.mount("a"), site.mount("b", ["--cache-size", "1MiB"])]);

  await step("a shared mapping is published at msync, and when it outlives its descriptor", async () => {
    const script = `
      fd = os.open("mapped", os.O_RDWR | os.O_CREAT)
      os.ftruncate(fd, 8192)
      pages = mmap.mmap(fd, 8192)
      os.close(fd)
      pages[4094:4098] = b"sync"
      pages.flush()
      print(open("${b.join("mapped")}", "rb").read()[4094:4098].decode())
      pages[:4] = b"last"`;
    assert.equal(await python(a, script), "sync\n");
    await until("the last write shows", async () => await b.sh("head -c 4 mapped") === "last");
  });

  await step("locks exclude programs on one mount, and not on another", async () => {
    const script = `
      held = open("lock", "w"); os.fsync(held)
      for lock in fcntl.flock, fcntl.lockf:
        lock(held, fcntl.LOCK_EX)
        if os.fork() == 0:
          for path in "lock", "${b.join("lock")}":
            print(refusal(lock, open(path, "r+"), fcntl.LOCK_EX | fcntl.LOCK_NB), flush=True)
          os._exit(0)
        os.wait()`;
    assert.equal(await python(a, script), "EAGAIN\nNone\nEAGAIN\nNone\n");
  });

  await step("what is unsupported fails as programs expect", async () => {
    const script = `
      for name in "x", "y": open(name, "w").close()
      def rename(flags):
        if ctypes.CDLL(None, use_errno=True).renameat2(-100, b"x", -100, b"y", flags): raise OSError(ctypes.get_errno(), "")
      print(refusal(os.link, "x", "z"), refusal(os.mkfifo, "z"), refusal(os.chown, "x", os.getuid() + 1, -1))
      print(refusal(os.setxattr, "x", "user.k", b"v"), refusal(os.open, ".", os.O_TMPFILE | os.O_RDWR))
      print(refusal(rename, 1), refusal(rename, 2), refusal(os.mkdir, b"\\xff"), refusal(os.mkdir, "n" * 256))
      print(refusal(os.chown, "x", os.getuid(), os.getgid()), refusal(os.mknod, "z"), os.path.isfile("z"))
      os.posix_fallocate(os.open("x", os.O_RDWR), 0, 5000); print(os.path.getsize("x"))`;
    const expected = "EPERM EPERM EPERM\nENOTSUP ENOTSUP\nEEXIST EINVAL EINVAL ENAMETOOLONG\nNone None True\n5000\n";
    assert.equal(await python(a, script), expected);
  });

  await step("an inode number follows its file through rewrites and renames, and no other file has it", async () => {
    const script = `
      def write(path): open(path, "w").write("text"); return os.stat(path).st_ino
      os.mkdir("numbers"); first = write("numbers/a")
      assert write("numbers/a") == first
      os.rename("numbers/a", "numbers/b"); second = write("numbers/a")
      assert second != first
      os.rename("numbers", "renamed")
      assert {e.name: e.inode() for e in os.scandir("renamed")} == {"a": second, "b": first}
      assert os.stat("renamed/b").st_ino == first
      held = open("renamed/b"); os.unlink("renamed/b")
      assert write("renamed/b") not in (first, second) and os.fstat(held.fileno()).st_ino == first`;
    await python(a, script);
  });

  await step("nor does a file that is replaced while open share its number with a later one", async () => {
    const script = `
      def save():
        open("saving", "w").close(); os.rename("saving", "saved"); return open("saved")
      held = [save() for _ in range(4)]
      os.unlink("saved"); held += [open(name, "w") for name in ("saving", "saved")]
      print(len({os.fstat(file.fileno()).st_ino for file in held}))`;
    assert.equal(await python(a, script), "6\n");
  });

  await step("a descriptor of an older version follows this mount's rename and unlink of its file", async () => {
    const script = `
      def put(path):
        with open(path, "w") as file: file.write(path)
        os.chmod(path, 0o644)
      def modes(*paths): print(*(oct(os.stat(path).st_mode)[-3:] for path in paths))
      put("older"); fd = os.open("older", os.O_RDONLY); put("${b.join("older")}")
      os.rename("older", "moved"); put("older")
      os.fchmod(fd, 0o600); modes("older", "moved")
      os.unlink("moved"); put("moved")
      os.fchmod(fd, 0o400); modes("older", "moved", fd)`;
    assert.equal(await python(a, script), "644 600\n644 644 400\n");
  });

  await step("times before 1970 and after 2038 are kept, to the millisecond", async () => {
    for (const time of ["-86400.250", "4102444800.123"]) {
      assert.equal(await a.sh(`touch -d @${time} dated; stat -c %.3Y ${b.join("dated")}`), `${time}\n`);
    }
  });

  await step("a large directory lists each name once, even while it is being emptied", async () => {
    await Deno.mkdir(`${site.root}/many.new`);
    for (let n = 0; n < 2100; n++) Deno.writeTextFileSync(`${site.root}/many.new/${n}`, "");
    await until(
      "the directory shows",
      async () => await a.sh("ls many.new 2>&1 | sort -u | wc -l || true") === "2100\n",
    );
    const script = `
      seen = []
      for entry in os.scandir("many.new"):
        seen.append(entry.name)
        if len(seen) % 50 == 0: os.unlink(entry.path)
      print(len(seen), len(set(seen)), len(os.listdir("many.new")))`;
    assert.equal(await python(a, script), "2100 2100 2058\n");
  });

  await step("statfs gives the cache's size, and a write past it leaves the old version", async () => {
    assert.equal(await b.sh("echo $(($(stat -f -c '%b * %S' .)))"), "1048576\n");
    const script = `
      open("full", "w").write("old")
      fd = os.open("full", os.O_WRONLY)
      os.write(fd, b"new")
      def fill():
        for _ in range(64): os.write(fd, bytes(65536))
      print(refusal(fill), refusal(os.close, fd))`;
    assert.equal(await python(b, script), "ENOSPC ENOSPC\n");
    assert.equal(await a.sh("cat full"), "old");
    await until("the writer's mount shows it too", async () => await b.sh("head -c 9 full") === "old");
  });

  await step("a file larger than the cache can be read", async () => {
    assert.equal(await a.sh("seq 1000000 | tee large | sha256sum"), await b.sh("sha256sum < large"));
  });
});
