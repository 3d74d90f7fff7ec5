import assert from "node:assert/strict";
import { existsSync, globSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { PROJECT } from "../support/process.ts";
import { test } from "../support/test.ts";

const proseOf = (page: string) => Deno.readTextFileSync(page).replace(/^```[^]*?^```/gm, "");

function anchorsOf(page: string) {
  const headings = [...proseOf(page).matchAll(/^#+ (.*)$/gm)];
  return headings.map(([, title]) => title.toLowerCase().replace(/[^\w -]/g, "").replaceAll(" ", "-"));
}

test("every link in the docs leads to a file, and to a heading that it has", () => {
  const links = globSync(`${PROJECT}{README,docs/*}.md`).flatMap((page) =>
    [...proseOf(page).matchAll(/\]\((?!https?:)([^)]+)\)/g)].map(([, link]) => ({ page, link }))
  );
  const broken = links.filter(({ page, link }) => {
    const [path, anchor] = link.split("#");
    const target = path ? resolve(dirname(page), path) : page;
    return !existsSync(target) || (anchor !== undefined && !anchorsOf(target).includes(anchor));
  });
  assert.notEqual(links.length, 0);
  assert.deepEqual(broken, []);
});
