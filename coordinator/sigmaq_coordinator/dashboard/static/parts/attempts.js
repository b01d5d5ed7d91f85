// A job's attempts, a page at a time, and the output of the one that is open.

import { h } from "../core/dom.js";
import { NONE, duration, isWide, memory, onMachines, ranges, shape, unix } from "../core/format.js";
import { badge, empty, heading, moment, muted } from "./basics.js";
import { filter, loadPage, pager, table } from "./table.js";

const PAGE_SIZE = 25;
const STATES = ["running", "succeeded", "failed", "cancelled", "lost"];

/** An attempt's key. A movable subjob has no cluster of its own, so its position is used. */
const keyOf = ({ subjob, cluster, task, attempt }, { subjobs }) => {
  const movable = subjobs.find((each) => each.subjob === subjob)?.any_of;
  return `${movable ? `#${subjob}` : cluster}.${task}.${attempt}`;
};

export async function loadAttempts(get, job, query) {
  const path = `jobs/${job.id}/attempts`;
  const wanted = { state: query.state, cluster: query.cluster };
  const page = await loadPage(query, PAGE_SIZE, (range) => get(path, { ...wanted, ...range }));
  const keyed = (attempt) => attempt && { ...attempt, key: keyOf(attempt, job) };
  const found = { ...page, attempts: page.attempts.map(keyed) };
  const open = found.attempts.find(({ key }) => key === query.output);
  if (!open || job.restricted) return found;
  // Output is large, so only this attempt's is fetched. A task's attempts count from 1, in order.
  const one = { subjob: open.subjob, task: open.task, offset: open.attempt - 1, limit: 1 };
  return { ...found, open: keyed((await get(path, { ...one, output: true })).attempts[0]) };
}

export function attemptsSection(found, job, context) {
  const { query, change } = context;
  const below = (attempt) =>
    !job.restricted && attempt.key === query.output && output(attempt, found.open);
  const key = (attempt) => attempt.key;
  const rows = table("Attempts", columns(found, job, context), found.attempts, { key, below });
  const nothing = empty(query.state || query.cluster ? "No attempts match" : "No task has started");
  const filters = [filter("state", STATES, context), filter("cluster", clustersOf(job), context)];
  return h(
    "section",
    heading("Attempts", filters),
    h("div.card", found.total ? [rows, pager(found, change)] : nothing),
  );
}

function clustersOf({ subjobs }) {
  const sites = ({ cluster, any_of, ran_at }) =>
    any_of === "all" ? Object.keys(ran_at) : (any_of ?? [cluster]);
  return [...new Set(subjobs.flatMap(sites))];
}

function columns({ attempts }, { subjobs, restricted }, { now, query, change }) {
  const took = ({ started_at, finished_at }) =>
    duration((finished_at ? unix(finished_at) : now) - unix(started_at));
  const toggle = ({ key }) => {
    const open = key === query.output;
    const onclick = () => change({ output: open ? null : key });
    return !restricted && h("button.small", { "aria-expanded": String(open), onclick }, "Output");
  };
  const cpuTime = ({ cpu_seconds }) => (cpu_seconds === null ? NONE : duration(cpu_seconds));
  const peak = ({ peak_memory, memory: limit }) =>
    peak_memory === null ? NONE : [memory(peak_memory), limit > 0 && muted(` / ${memory(limit)}`)];
  const measured = attempts.some((each) => each.cpu_seconds !== null);
  return [
    subjobs.some((each) => each.any_of) && ["Subjob", (each) => each.subjob],
    ["Cluster", (each) => each.cluster, "text"],
    ["Task", (each) => each.task],
    ["Attempt", (each) => each.attempt, "wide"],
    ["State", (each) => badge(each.state), "state"],
    ["Machines", (each) => ranges(each.machines), "number wide"],
    ["Started", (each) => moment(each.started_at, now), "number time wide"],
    ["Duration", took, "number time wide"],
    measured && ["CPU time", cpuTime, "number time wide"],
    measured && ["Peak memory", peak, "number time wide"],
    ["Exit code", (each) => each.exit_code ?? NONE, "number wide"],
    [h("span.unseen", "Output"), toggle, "number"],
  ];
}

function output(attempt, loaded) {
  if (!loaded || loaded.key !== attempt.key) return h("p.muted", "Loading…");
  const stream = (label, text) =>
    text &&
    h("div", h("h4", label), h("pre", { tabindex: 0, role: "log", "aria-label": label }, text));
  const silence = loaded.finished_at ? "It printed nothing." : "It has printed nothing yet.";
  return h(
    "div.output",
    h(
      "p.muted",
      `Attempt ${loaded.attempt}, on ${onMachines(loaded.machines)} of worker ${loaded.worker}`,
      isWide(loaded) && `, holding ${shape(loaded)}`,
    ),
    stream("Error", loaded.error),
    stream("Standard output", loaded.stdout),
    stream("Standard error", loaded.stderr),
    !loaded.stdout && !loaded.stderr && h("p", silence),
  );
}
