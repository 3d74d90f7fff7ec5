import assert from "node:assert/strict";
import { test } from "../../support/test.ts";
import { sh, startSite, versionSizes } from "./site.ts";

const GIT = "git -c user.name=Test -c user.email=test@example.invalid -c init.defaultBranch=main";
const DESCRIBE = "find . -mindepth 1 -printf '%p %y %m %l %Ts\\n' | sort; find . -type f -exec sha256sum {} + | sort";

test("ordinary programs work on one mount, and their work checks out through another", async ({ step }) => {
  await using site = await startSite();
  const [a, b] = await Promise.all([site.mount("a"), site.mount("b")]);
  const source = site.directory.join("source");
  await sh(`
    mkdir -p ${source}/{src/deep/er,empty,'with space'}; cd ${source}
    for n in $(seq 30); do seq $((n * 100)) > src/$n.txt; done
    seq 500000 > src/deep/er/big; : > src/nothing; echo é > 'with space/naïve'
    printf '#!/bin/sh\\necho ran\\n' > run; chmod 755 run; chmod 444 src/1.txt; chmod 700 src/deep
    ln -s src/2.txt link; ln -s nowhere dangling
    find . -exec touch -h -d '2020-02-03 04:05:06' {} +`);
  const expected = await sh(`cd ${source}; ${DESCRIBE}`);

  for (
    const [name, copy] of Object.entries({
      tar: `mkdir tar; tar -C ${source} -c . | tar -C tar -xp`,
      rsync: `rsync -a ${source}/ rsync`,
      cp: `cp -a ${source} cp`,
    })
  ) {
    await step(`${name} copies a tree with its modes, times and links`, async () => {
      assert.equal(await a.sh(`{ ${copy}; } 2>&1`), "");
      for (const mount of [a, b]) assert.equal(await mount.sh(`cd ${name}; ${DESCRIBE}`), expected);
      assert.equal(await b.sh(`rsync -ai ${source}/ ${name}; ${name}/run`), "ran\n");
    });
  }

  await step("git clones, commits, packs and checks", async () => {
    const origin = site.directory.join("origin");
    await sh(`cp -a ${source} ${origin}; cd ${origin}; ${GIT} init -q; git add .; ${GIT} commit -qm first`);
    await a.sh(`
      git clone -q ${origin} clone; cd clone
      echo more >> src/3.txt; git mv src/deep src/deeper; git rm -q src/4.txt
      ${GIT} commit -qam second; git gc -q; git clone -q . ../second-clone`);
    for (const mount of [a, b]) {
      const report = await mount.sh("cd clone; git fsck --full --strict 2>&1; git status --short; git log --format=%s");
      assert.equal(report, "second\nfirst\n");
    }
    assert.equal(await b.sh("cd second-clone; git status --short; tail -1 src/3.txt"), "more\n");
  });

  await step("sed edits in place", async () => {
    await a.sh("echo 'one two' > sed.txt; chmod 640 sed.txt");
    assert.equal(await b.sh("cat sed.txt"), "one two\n");
    await a.sh("sed -i s/two/2/ sed.txt");
    assert.equal(await b.sh("cat sed.txt; stat -c %a sed.txt; ls -d sed*"), "one 2\n640\nsed.txt\n");
  });

  await step("vim saves, by renaming and by overwriting", async () => {
    await a.sh("mkdir vim; echo 0 > vim/note");
    for (const [index, backupcopy] of ["no", "yes", "auto"].entries()) {
      await a.sh(
        `vim -u NONE -i NONE -N -es -c 'set backupcopy=${backupcopy}' -c 's/$/+/' -c w -c 's/$/-/' -c wq vim/note`,
      );
      assert.equal(await b.sh("cat vim/note; ls -A vim"), `0${"+-".repeat(index + 1)}\nnote\n`);
    }
  });

  await step("each redirection makes exactly one version", async () => {
    assert.equal(await a.sh(`echo one > out; echo three > out; echo x >> out; /bin/echo hi > out; cat out`), "hi\n");
    assert.equal(await a.sh(`: > out; wc -c < ${b.join("out")}; touch new; wc -c < ${b.join("new")}`), "0\n0\n");
    assert.deepEqual(await versionSizes(a, "out"), [4, 6, 8, 3, 0]);
    assert.deepEqual(await versionSizes(a, "new"), [0]);
  });

  await step("a C program compiles and runs, and so does its replacement", async () => {
    for (const word of ["first", "second"]) {
      const program = `#include <stdio.h>\nint main(void) { puts("${word}"); }`;
      assert.equal(
        await a.sh(`echo '${program}' > hello.c; gcc -c hello.c; gcc hello.o -o hello; ./hello`),
        `${word}\n`,
      );
      assert.equal(await b.sh("./hello"), `${word}\n`);
    }
  });

  for (const journal of ["delete", "wal"]) {
    await step(`SQLite keeps a database, with journal mode ${journal}`, async () => {
      const fill = "insert into t select value, randomblob(200) from generate_series(1, 1000);";
      await a.sh(`sqlite3 ${journal}.db 'pragma journal_mode = ${journal}; create table t(n, data); ${fill}'`);
      const check = `sqlite3 ${journal}.db 'pragma integrity_check; select count(*), sum(n) from t'`;
      assert.equal(await b.sh(check), "ok\n1000|500500\n");
      await a.sh(`sqlite3 ${journal}.db 'delete from t where n > 10; begin; ${fill} rollback; vacuum'`);
      assert.equal(await b.sh(check), "ok\n10|55\n");
    });
  }

  for (const engine of ["psync", "mmap", "psync --direct=1"]) {
    await step(`fio verifies random writes with ${engine}`, async () => {
      const job = `fio --name=${engine.replace(/\W/g, "")} --ioengine=${engine} --rw=randwrite --bsrange=4k-64k ` +
        "--size=8m --numjobs=2 --verify=crc32c --verify_fatal=1 --verify_state_save=0";
      await a.sh(job);
      assert.match(await b.sh(`${job} --verify_only`), /READ: .*io=16\.0MiB/);
    });
  }

  await step("rm clears it all", async () => {
    await b.sh("rm -rf ./*");
    assert.equal(await a.sh("ls -A"), "");
  });
});
