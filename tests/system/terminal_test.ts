import assert from "node:assert/strict";
import { KiB, MiB } from "../../protocol/limits.ts";
import { randomBytes } from "../support/data.ts";
import { fails, until } from "../support/expect.ts";
import { PROJECT, run } from "../support/process.ts";
import { Rig } from "../support/rig.ts";
import { scratch } from "../support/scratch.ts";
import { test } from "../support/test.ts";

/** `larder repl` in a terminal of 100 by 50, on a tmux server of its own. */
async function terminal(url: string, home: string) {
  const socket = `${home}/tmux-${crypto.randomUUID().slice(0, 8)}`;
  const tmux = async (...args: string[]) => {
    const { code, stdout, stderr } = await run(args, { program: ["tmux", "-u", "-f", "/dev/null", "-S", socket] });
    assert.equal(code, 0, stderr);
    return stdout;
  };
  const repl = ["env", `XDG_STATE_HOME=${home}`, Deno.execPath(), "run", "-q", "-P", `${PROJECT}cli/main.ts`, "repl"];
  // A cooked terminal echoes, so this shows that the REPL has given it back as it was.
  const script = '"$@"; echo "status $? $(stty -a | grep -o -- "-*icanon")"; exec cat';
  await tmux("new-session", "-d", "-x100", "-y50", "-c", home, "sh", "-c", script, "sh", ...repl, "--proxy", url);
  const sees = async (pattern: RegExp) => {
    let screen = "";
    try {
      await until(
        `the screen shows ${pattern}`,
        async () => pattern.test(screen = (await tmux("capture-pane", "-p")).trim()),
      );
    } catch (error) {
      throw new Error(`the screen is:\n${screen}`, { cause: error });
    }
    return screen;
  };
  await sees(/larder>$/);
  return {
    sees,
    type: (text: string) => tmux("send-keys", "-l", text),
    press: (...keys: string[]) => tmux("send-keys", ...keys),
    [Symbol.asyncDispose]: async () => void await tmux("kill-server"),
  };
}

test("the prompt completes, edits, takes a paste and remembers lines", async () => {
  await using rig = await Rig.start();
  using home = scratch();
  Deno.writeTextFileSync(rig.inRoot("my notes"), "plain\x1b[2J text");
  const { url } = await rig.proxy();
  {
    await using user = await terminal(url, home.path);
    await user.type("cat m");
    await user.sees(/cat m$/);
    await user.press("Tab");
    await user.sees(/cat my\\ notes$/);
    await user.press("Enter");
    await user.sees(/notes\nplain\\x1b\[2J text\nlarder>$/);

    await user.type("oops");
    await user.press("C-c");
    await user.type("open a create\nwrite 9 hi\nclose 3\nwd");
    await user.sees(
      /oops\^C\nlarder> open a create\n4\nlarder> write 9 hi\n.*EBADF.*\nlarder> close 3\n.*\nlarder> wd$/,
    );
    await user.press("C-a", "p", "Enter");
    await user.sees(/pwd\n\/\nlarder>$/);
    await user.press("C-d");
    await user.sees(/status 0 icanon$/);
  }
  await using user = await terminal(url, home.path);
  await user.press("Up", "Up");
  await user.sees(/larder> close 3$/);
});

test("leaving with unpublished writes warns once, and a restarted proxy is found again", async () => {
  await using rig = await Rig.start();
  using home = scratch();
  const proxy = await rig.proxy();
  await using user = await terminal(proxy.url, home.path);
  await user.type("f = open a create; write $f x\n");
  await user.sees(/wrote 1 byte\nlarder>$/);
  await proxy.restart({ port: Number(new URL(proxy.url).port) });
  await user.type("open a write; write 3 y; close $f\n");
  await user.sees(/was lost[^]*connected to .* again\n3\nwrote 1 byte\n\$f is not set.*\nlarder>$/);
  await user.press("C-d");
  await user.sees(/descriptor 3 \(a\) has writes.*\n.*exit again.*\nlarder>$/);
  await user.type("exit\n");
  await user.sees(/status 0 icanon$/);
  assert.equal(Deno.readTextFileSync(rig.inRoot("a")), "");
});

test("a long put or get shows progress, and Ctrl-C cancels it and leaves nothing", async () => {
  await using rig = await Rig.start();
  using home = scratch();
  Deno.writeFileSync(home.join("up"), randomBytes(24 * MiB, 1));
  Deno.writeFileSync(rig.inRoot("down"), randomBytes(24 * MiB, 2));
  const proxy = await rig.proxy({ link: { roundTrip: 10, rate: 16e6 } });
  const client = await proxy.client();
  await using user = await terminal(proxy.url, home.path);

  await user.type("put up\n");
  await until("the upload has begun", async () => (await client.call("stats", {})).bytesSent > 500 * KiB);
  await user.sees(/\[#*-+\] \d+% of 24 MiB/);
  await user.press("C-c");
  await user.sees(/put up\n.*cancelled[^]*larder>$/);
  await until("it has stopped", async () => (await client.call("stats", {})).openFiles === 0);
  await fails(client.call("stat", { path: "up" }), "ENOENT");
  assert.equal((await client.call("stats", {})).unsent, 0);

  await user.type("\nget down\n");
  await user.sees(/\[#+-+\] \d+% of 24 MiB .*\/s, .* left$/);
  await user.press("C-c");
  await user.sees(/get down\ncancelled \(ECANCELED\)\nlarder>$/);
  assert.deepEqual([...Deno.readDirSync(home.path)].filter(({ name }) => /down|\.part/.test(name)), []);
});

test("Ctrl-C returns the prompt while the server is silent, and the late answer does not garble it", async () => {
  await using rig = await Rig.start();
  using home = scratch();
  const proxy = await rig.proxy({ timeout: 60_000 });
  const client = await proxy.client();
  await using user = await terminal(proxy.url, home.path);
  await client.put("a", "");
  proxy.relay.silence();
  await user.type("open a\n");
  await user.sees(/open a$/);
  await user.press("C-c");
  await user.sees(/may still take effect.*\nlarder>$/);
  await user.type("half a li");
  await user.sees(/larder> half a li$/);
  proxy.relay.restore();
  await user.sees(/will be reported\n3\nlarder> half a li$/);
});
