// A process that makes one change to a root, and is killed before the step named.
import { DirectoryStore } from "../../server/store/directory/directory_store.ts";
import { ann, stage } from "./store_calls.ts";

const [root, change, fatalStep] = Deno.args;
await using store = await DirectoryStore.open(root, {
  onStep(step) {
    if (step === fatalStep) Deno.kill(Deno.pid, "SIGKILL");
  },
});
if (change === "commit") await store.commit("d/f", stage(store, "new", { upload: "the-upload" }));
if (change === "unlink") await store.unlink("d/f", ann);
if (change === "rename") await store.rename("d/other", "d/f", ann);
if (change === "move") await store.rename("d", "e", ann);
