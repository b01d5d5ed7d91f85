// The API's reference page, drawn from its OpenAPI description.

import { h, patch } from "../core/dom.js";
import { capitalised } from "../core/format.js";
import { empty, muted, prose, topBar } from "../parts/basics.js";
import { table } from "../parts/table.js";
import { operationSection, operationsOf, signature } from "./operations.js";
import { schemaSection, typeOf } from "./schemas.js";

const ACCESS =
  "Send a token as `Authorization: Bearer TOKEN`. The roles are read, user, submit and admin. " +
  "Each may do all that those before it may, but user changes, and reads the output of, only its " +
  "own jobs. The examples expect the token in `$SIGMAQ_TOKEN`.";

function draw(...content) {
  const links = [
    h("a", { href: "./" }, "Dashboard"),
    h("a", { href: "docs", "aria-current": "page" }, "API"),
  ];
  const source = h("div.controls", h("a", { href: "openapi.json" }, "openapi.json"));
  patch(document.getElementById("root"), topBar("./", h("nav", links), source), h("main", content));
}

function contents(groups) {
  const link = (operation) => h("a", { href: `#${operation.operationId}` }, signature(operation));
  return h(
    "nav.contents",
    { "aria-label": "Contents" },
    groups.map(([tag, operations]) => [h("h4", capitalised(tag)), operations.map(link)]),
    [
      h("h4", "Documents"),
      h("a", { href: "#errors" }, "Errors"),
      h("a", { href: "#schemas" }, "Schemas"),
    ],
  );
}

/** Lists the error responses once, since all operations share them. */
function errors(operations) {
  const all = Object.assign({}, ...operations.map(({ responses }) => responses));
  const columns = [
    ["Status", ([status]) => status],
    ["Body", ([, { content }]) => typeOf(content["application/json"].schema)],
    ["Meaning", ([, { description }]) => description, "text"],
  ];
  const failures = Object.entries(all).filter(([status]) => status >= 400);
  return h("div.card", table("Errors", columns, failures, { key: ([status]) => status }));
}

function reference(description) {
  const { info, components } = description;
  const operations = operationsOf(description);
  const tags = [...new Set(operations.map(({ tags }) => tags[0]))];
  const groups = tags.map((tag) => [tag, operations.filter(({ tags }) => tags[0] === tag)]);
  const schemas = Object.entries(components.schemas).sort(([a], [b]) => a.localeCompare(b));
  const section = (operation) => operationSection(operation, components.schemas);
  const article = h(
    "article",
    h("div.title", h("h1", "API reference"), muted(`version ${info.version}`)),
    h("p", `${info.summary} `, prose(ACCESS)),
    groups.map(([tag, members]) => [h("h2", capitalised(tag)), members.map(section)]),
    [h("h2", { id: "errors" }, "Errors"), errors(operations)],
    [h("h2", { id: "schemas" }, "Schemas"), schemas.map(schemaSection)],
  );
  return h("div.reference", contents(groups), article);
}

draw(h("p.loading", { role: "status" }, "Loading…"));
const description = await fetch("openapi.json")
  .then((response) => (response.ok ? response.json() : null))
  .catch(() => null);
if (description) {
  draw(reference(description));
  document.getElementById(location.hash.slice(1))?.scrollIntoView();
} else {
  draw(
    h("div.card", empty("Cannot reach the coordinator", "Check that it is running, and reload.")),
  );
}
