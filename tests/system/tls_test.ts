import assert from "node:assert/strict";
import { launch, run } from "../support/process.ts";
import { scratch } from "../support/scratch.ts";
import { test } from "../support/test.ts";

async function issueCertificates(cwd: string) {
  const request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
  const leaf = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE -CA ca.pem -CAkey ca.key";
  for (
    const rest of ["-subj /CN=ca -keyout ca.key -out ca.pem", `-subj /CN=leaf -keyout key.pem -out cert.pem ${leaf}`]
  ) {
    const { code, stderr } = await run(`${request} ${rest}`.split(" "), { cwd, program: ["openssl"] });
    assert.equal(code, 0, stderr);
  }
}

const TLS = ["--tls-cert", "cert.pem", "--tls-key", "key.pem"];

test("both links run over TLS, with a private authority only if it is named", async () => {
  using home = scratch();
  const cwd = home.path;
  await issueCertificates(cwd);
  const saved = `\ufeff${Deno.readTextFileSync(home.join("ca.pem")).replaceAll("\n", "\r\n")}`;
  Deno.writeTextFileSync(home.join("ca.pem"), saved);
  await using server = await launch(["server", ...TLS], { cwd });
  await using proxy = await launch(["proxy", "--server", server.url, "--tls-ca", "ca.pem", ...TLS], { cwd });
  assert(server.url.startsWith("wss:") && proxy.url.startsWith("wss:"));
  const repl = ["repl", "--proxy", proxy.url, "-c", "cat welcome.txt"];
  assert.match((await run([...repl, "--tls-ca", "ca.pem"], { cwd })).stdout, /Welcome/);
  const untrusting = await run(repl, { cwd });
  assert.equal(untrusting.code, 1);
  assert.match(untrusting.stderr, /certificate/);
});

test("the wrong file for a certificate or a key is refused with its cause", async () => {
  using home = scratch();
  const cwd = home.path;
  await issueCertificates(cwd);
  const cases = [["key.pem", "key.pem", /no certificate/], ["cert.pem", "ca.pem", /no private key/], [
    "cert.pem",
    "ca.key",
    /key/i,
  ]] as const;
  for (const [cert, key, cause] of cases) {
    const { code, stderr } = await run(["server", "--port", "0", "--tls-cert", cert, "--tls-key", key], { cwd });
    assert.equal(code, 2);
    assert.match(stderr, /^larder: .*\n$/);
    assert.match(stderr, cause);
  }
});
