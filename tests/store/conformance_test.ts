import { storeConformance } from "./conformance.ts";
import { site } from "./site.ts";

storeConformance("directory store", () => site());
