// One operation: who may call it, what it takes and gives, and a command that calls it.

import { h } from "../core/dom.js";
import { muted, prose } from "../parts/basics.js";
import { fieldTable, nameOf, typeOf } from "./schemas.js";

export function operationsOf({ paths }) {
  return Object.entries(paths).flatMap(([path, methods]) =>
    Object.entries(methods).map(([method, rest]) => ({
      ...rest,
      path,
      method: method.toUpperCase(),
    })),
  );
}

export const signature = ({ method, path }) => [
  h("span.method", { class: method }, method),
  " ",
  path,
];

export function operationSection(operation, schemas) {
  const { operationId, description, parameters, requestBody, responses, security } = operation;
  const role = security && Object.values(security[0])[0][0];
  const body = requestBody?.content["application/json"];
  const example = body && schemas[nameOf(body.schema)].examples[0];
  const successes = Object.entries(responses).filter(([status]) => status < 300);
  return h(
    "section.card.entry",
    { id: operationId },
    h("div.heading", h("h3", signature(operation)), muted(role ? `${role} role` : "no token")),
    h("p", prose(description ?? operation.summary)),
    parameters && fieldTable("Parameter", parameters),
    h("dl", body && [h("dt", "Body"), h("dd", typeOf(body.schema))], successes.map(answer)),
    h("pre", { tabindex: 0 }, curl(operation, example)),
  );
}

function answer([status, { content = {} }]) {
  const kind = ([type, { schema }]) => (type === "application/json" ? typeOf(schema) : type);
  const kinds = Object.entries(content).map(kind);
  return [h("dt", `Answer ${status}`), h("dd", kinds.length ? kinds : "no content")];
}

function curl({ method, path, parameters = [], security }, body) {
  const base = new URL(".", location.href).href.slice(0, -1);
  const needed = parameters.filter((each) => each.in === "query" && each.required);
  const query = needed.map(({ name }, index) => `${index ? "&" : "?"}${name}={${name}}`).join("");
  const target = base + (path + query).replace(/\{(\w+)\}/g, (_, name) => `$${name.toUpperCase()}`);
  const lines = [
    `curl ${method === "GET" ? "" : `-X ${method} `}"${target}"`,
    security && '-H "Authorization: Bearer $SIGMAQ_TOKEN"',
    body && `-H "Content-Type: application/json"`,
    body && `-d '${JSON.stringify(body)}'`,
  ];
  return lines.filter(Boolean).join(body ? " \\\n  " : " ");
}
