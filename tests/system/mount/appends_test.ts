import assert from "node:assert/strict";
import { encode } from "../../support/data.ts";
import { test } from "../../support/test.ts";
import { python, startSite, waiting } from "./site.ts";

test("an append that waits behind a truncating open leaves no hole, and its file stays shared", async () => {
  await using site = await startSite(["--lease", "10m"]);
  const a = await site.mount("a", ["--timeout", "10m"]);
  await a.sh("echo old > log; stat . log");
  using daemon = await Deno.open(a.join("log"), { append: true });
  const append = (line: string) => waiting(`with open("${a.join("log")}", "a") as log: print("${line}", file=log)`);
  site.server.signal("SIGSTOP");
  // The first one's close waits for the server, and the others wait behind it.
  const programs = [await append("before"), await waiting(`open("${a.join("log")}", "w")`), await append("after")];
  site.server.signal("SIGCONT");
  for (const program of programs) assert.equal((await program.output()).code, 0);
  daemon.writeSync(encode("daemon\n"));
  assert.equal(await a.sh("cat log"), "after\ndaemon\n");
});

test("a log that is emptied while programs append to it holds whole lines, and loses no later one", async () => {
  await using site = await startSite();
  const a = await site.mount("a");
  const script = `
    import re, threading
    def appender(): return os.open("log", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    daemon, done = appender(), threading.Event()
    def chatter():
      while not done.is_set(): os.write(daemon, b"line\\n")
    thread = threading.Thread(target=chatter); thread.start()
    try:
      for _ in range(100): os.close(os.open("log", os.O_WRONLY | os.O_TRUNC))
    finally: done.set(); thread.join()
    os.write(daemon, b"one\\n")
    other = appender(); os.write(other, b"two\\n"); os.close(other); os.close(daemon)
    for path in "log", "${site.root}/log": print(re.sub("^(line\\n)*", "", open(path).read())[:100], end="")`;
  assert.equal(await python(a, script), "one\ntwo\n".repeat(2));
});
