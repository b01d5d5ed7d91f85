// JSON Schema, as a type's name and a table of fields.

import { h } from "../core/dom.js";
import { muted, prose } from "../parts/basics.js";
import { table } from "../parts/table.js";

const amount = (value) =>
  value >= 1e15
    ? value.toExponential(1)
    : value.toLocaleString("en", { maximumFractionDigits: 20 });
const RULES = {
  minimum: (value) => `at least ${amount(value)}`,
  exclusiveMinimum: (value) => `above ${amount(value)}`,
  maximum: (value) => `at most ${amount(value)}`,
  maxLength: (value) => `up to ${amount(value)} characters`,
  maxItems: (value) => `up to ${amount(value)} items`,
  examples: (values) => `such as ${values.map((value) => JSON.stringify(value)).join(" or ")}`,
  default: (value) => value !== null && `default ${JSON.stringify(value)}`,
};

const either = (types) => types.map((type, index) => [index > 0 && muted(" | "), type]);

export const nameOf = ({ $ref }) => $ref.split("/").pop();

export function typeOf(schema) {
  if (schema.$ref) return h("a", { href: `#schema-${nameOf(schema)}` }, nameOf(schema));
  const values = schema.enum ?? ("const" in schema && [schema.const]);
  if (values) return either(values.map((value) => JSON.stringify(value)));
  if (schema.type === "array") {
    const several = schema.items?.anyOf || schema.items?.enum;
    return ["array of ", several && "(", typeOf(schema.items ?? {}), several && ")"];
  }
  const entries = schema.additionalProperties;
  if (typeof entries === "object") return ["map of ", typeOf(entries)];
  if (schema.anyOf && !schema.type) return either(schema.anyOf.map(typeOf));
  return schema.format ?? schema.type ?? "any";
}

function rules(schema) {
  const stated = (each) => Object.keys(RULES).map((key) => key in each && RULES[key](each[key]));
  return [...(schema.anyOf ?? []), schema].flatMap(stated).filter(Boolean).join("; ");
}

/** A field is `{name, schema, required}`, and a parameter also has `in`. */
export function fieldTable(label, fields) {
  const marks = (field) => [field.in, field.required && "required"].filter(Boolean).join(", ");
  const about = ({ schema }) => [h("div", prose(schema.description ?? "")), muted(rules(schema))];
  // An optional parameter is left out, never sent as null.
  const type = ({ schema, in: place }) =>
    typeOf(
      place && schema.anyOf
        ? { anyOf: schema.anyOf.filter((each) => each.type !== "null") }
        : schema,
    );
  const columns = [
    [label, (field) => [h("code", field.name), " ", muted(marks(field))], "field"],
    ["Type", type, "type"],
    ["Notes", about, "text"],
  ];
  return table(`${label}s`, columns, fields, { key: (field) => field.name });
}

export function schemaSection([name, { description, properties = {}, required = [] }]) {
  const field = ([key, schema]) => ({ name: key, schema, required: required.includes(key) });
  return h(
    "section.card.entry",
    { id: `schema-${name}` },
    h("h3", name),
    description && h("p", prose(description)),
    fieldTable("Field", Object.entries(properties).map(field)),
  );
}
