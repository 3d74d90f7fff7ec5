import { z } from "zod";
import manifest from "../../deno.json" with { type: "json" };
import type { Method, Methods } from "./methods.ts";

export const DISCOVERY_METHODS = {
  "rpc.discover": {
    summary: "Returns an OpenRPC document of the methods that this connection serves.",
    params: z.object({}),
    result: z.looseObject({ openrpc: z.string(), methods: z.array(z.looseObject({ name: z.string() })) }),
  },
};

/** About how large the document is. */
export const DOCUMENT_BYTES = 64 * 1024;

const described = new WeakMap<Method, object>();

export function openRpcDocument(methods: Methods): z.output<typeof DISCOVERY_METHODS["rpc.discover"]["result"]> {
  return {
    openrpc: "1.3.2",
    info: { title: "Larder", version: manifest.version },
    methods: Object.entries(methods).map(([name, method]) => {
      if (!described.has(method)) described.set(method, describe(method));
      return { name, ...described.get(method) };
    }),
  };
}

function describe({ summary, params, result }: Method): object {
  const { properties = {}, required = [] } = jsonSchemaOf(params);
  const named = Object.entries(properties).map(([name, schema]) => ({
    name,
    required: required.includes(name),
    schema,
  }));
  return {
    summary,
    paramStructure: "by-name",
    // OpenRPC wants the required parameters first.
    params: named.toSorted((a, b) => Number(b.required) - Number(a.required)),
    result: { name: "result", schema: jsonSchemaOf(result) },
  };
}

/** Results too are described as input: that is their form on the wire, before the receiver decodes them. */
function jsonSchemaOf(schema: z.ZodType): z.core.JSONSchema.BaseSchema {
  const { $schema: _, ...body } = z.toJSONSchema(schema, { target: "draft-7", io: "input" });
  return body;
}
