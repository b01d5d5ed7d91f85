// A job's attempts, a page at a time, and the output of the one that is open.

import { h } from "../core/dom.js";
import { NONE, duration, unix } from "../core/format.js";
import { badge, empty, heading, moment } from "./basics.js";
import { filter, loadPage, pager, table } from "./table.js";

const PAGE_SIZE = 25;
const STATES = ["running", "succeeded", "failed", "cancelled", "lost"];

const keyOf = ({ cluster, task, attempt }) => `${cluster}.${task}.${attempt}`;

export async function loadAttempts(get, { id, restricted }, query) {
  const path = `jobs/${id}/attempts`;
  const wanted = { state: query.state, cluster: query.cluster };
  const found = await loadPage(query, PAGE_SIZE, (range) => get(path, { ...wanted, ...range }));
  const open = found.attempts.find((attempt) => keyOf(attempt) === query.output);
  if (!open || restricted) return found;
  // Output is large, so only this attempt's is fetched. A task's attempts count from 1, in order.
  const one = { cluster: open.cluster, task: open.task, offset: open.attempt - 1, limit: 1 };
  return { ...found, open: (await get(path, { ...one, output: true })).attempts[0] };
}

export function attemptsSection(found, clusters, context) {
  const { query, change, restricted } = context;
  const below = (attempt) =>
    !restricted && keyOf(attempt) === query.output && output(attempt, found.open);
  const rows = table("Attempts", columns(context), found.attempts, { key: keyOf, below });
  const nothing = empty(query.state || query.cluster ? "No attempts match" : "No task has started");
  return h(
    "section",
    heading("Attempts", filter("state", STATES, context), filter("cluster", clusters, context)),
    h("div.card", found.total ? [rows, pager(found, change)] : nothing),
  );
}

function columns({ now, query, change, restricted }) {
  const took = ({ started_at, finished_at }) =>
    duration((finished_at ? unix(finished_at) : now) - unix(started_at));
  const toggle = (attempt) => {
    const open = keyOf(attempt) === query.output;
    const onclick = () => change({ output: open ? null : keyOf(attempt) });
    return !restricted && h("button.small", { "aria-expanded": String(open), onclick }, "Output");
  };
  return [
    ["Cluster", (each) => each.cluster, "text"],
    ["Task", (each) => each.task],
    ["Attempt", (each) => each.attempt, "wide"],
    ["State", (each) => badge(each.state), "state"],
    ["Machine", (each) => each.machine, "number wide"],
    ["Started", (each) => moment(each.started_at, now), "number time wide"],
    ["Duration", took, "number time wide"],
    ["Exit code", (each) => each.exit_code ?? NONE, "number wide"],
    [h("span.unseen", "Output"), toggle, "number"],
  ];
}

function output(attempt, loaded) {
  if (!loaded || keyOf(loaded) !== keyOf(attempt)) return h("p.muted", "Loading…");
  const stream = (label, text) =>
    text &&
    h("div", h("h4", label), h("pre", { tabindex: 0, role: "log", "aria-label": label }, text));
  const silence = loaded.finished_at
    ? "It printed nothing."
    : "Output arrives when the attempt ends.";
  return h(
    "div.output",
    h(
      "p.muted",
      `Attempt ${loaded.attempt}, on machine ${loaded.machine} of worker ${loaded.worker}`,
    ),
    stream("Error", loaded.error),
    stream("Standard output", loaded.stdout),
    stream("Standard error", loaded.stderr),
    !loaded.stdout && !loaded.stderr && h("p", silence),
  );
}
