import { storeConformance } from "../../store/conformance.ts";
import { Cluster } from "./cluster.ts";

storeConformance("cluster store", async () => {
  const cluster = await Cluster.create();
  return { store: await cluster.open(), [Symbol.asyncDispose]: () => cluster[Symbol.asyncDispose]() };
});
