// Tables, and the controls that filter and page them.

import { h } from "../core/dom.js";
import { figure } from "../core/format.js";

/**
 * A column is `[title, cell, classes]`: `number` aligns it right, and `wide` hides it on phones.
 * One that is false is left out. `below(row)` may give something to show under a row.
 */
export function table(label, given, rows, { key, below }) {
  const columns = given.filter(Boolean);
  const head = columns.map(([title, , kind]) => h("th", { class: kind, scope: "col" }, title));
  const lines = (row) => {
    const cells = columns.map(([, cell, kind]) => h("td", { class: kind }, cell(row)));
    const more = below?.(row);
    const extra = h("tr.below", { key: `${key(row)} +` }, h("td", { colspan: cells.length }, more));
    return [h("tr", { key: key(row) }, cells), more ? extra : []];
  };
  const parts = [h("thead", h("tr", head)), h("tbody", rows.map(lines))];
  return h("div.scroller", h("table", { "aria-label": label }, parts));
}

/** `options` are `[value, text]`. A value that came from the address is offered too. */
export function choice(label, options, value, onChoose) {
  const chosen = value ?? "";
  const known = options.some(([each]) => String(each) === chosen);
  const all = known ? options : [...options, [chosen, chosen]];
  const props = { "aria-label": label, value: chosen, onchange: (e) => onChoose(e.target.value) };
  return h(
    "select",
    props,
    all.map(([each, text]) => h("option", { key: each, value: each }, text)),
  );
}

/** A choice that narrows a paged table by the query parameter `name`. */
export function filter(name, values, { query, change }) {
  const options = [["", `Any ${name}`], ...values.map((value) => [value, value])];
  const choose = (value) => change({ [name]: value, page: null });
  return choice(`Filter by ${name}`, options, query[name], choose);
}

/** Fetches the page that the query names, or the last one if there are fewer. */
export async function loadPage(query, size, fetchRows) {
  const load = async (page) => {
    const found = await fetchRows({ limit: size, offset: (page - 1) * size });
    return { ...found, page, size, pages: Math.max(1, Math.ceil(found.total / size)) };
  };
  const found = await load(Math.min(Math.max(1, Number.parseInt(query.page) || 1), 1e9));
  return found.page > found.pages ? load(found.pages) : found;
}

export function pager({ page, pages, size, total }, change) {
  // A button that is disabled outright would drop the keyboard's focus.
  const step = (text, to, kind) => {
    const stays = to === page || to < 1 || to > pages;
    const onclick = () => stays || change({ page: to > 1 ? to : null });
    return h("button", { class: kind, "aria-disabled": String(stays), onclick }, text);
  };
  const range = `${figure((page - 1) * size + 1)}–${figure(Math.min(page * size, total))}`;
  const steps = [step("First", 1, "wide"), step("Previous", page - 1), step("Next", page + 1)];
  return h(
    "div.pager",
    h("span.muted", `${range} of ${figure(total)}`),
    pages > 1 && h("div.controls", steps, step("Last", pages, "wide")),
  );
}
