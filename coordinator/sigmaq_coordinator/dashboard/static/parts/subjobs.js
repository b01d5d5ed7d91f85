// A job's subjobs: where each may run and has run, what its tasks hold, and how it stands.

import { h } from "../core/dom.js";
import { NONE, figure, forecast, isWide, shape } from "../core/format.js";
import { clusterAddress } from "../core/route.js";
import { heading, muted, progress, prose } from "./basics.js";
import { table } from "./table.js";

const link = (cluster) => h("a", { href: clusterAddress(cluster) }, cluster);
const listed = (items) => items.map((item, index) => [index > 0 && ", ", item]);
const total = (tasks) =>
  tasks.tasks_done + tasks.tasks_failed + tasks.tasks_running + tasks.tasks_queued;

/** `sites` are the explanation's, one for each of the job's subjobs. */
export function subjobsSection(job, sites, now) {
  const rows = sites.map((site) => ({
    ...job.subjobs.find(({ subjob }) => subjob === site.subjob),
    ...site,
  }));
  const anyMovable = rows.some((row) => row.any_of);
  const columns = [
    anyMovable && ["Subjob", (row) => row.subjob],
    ["Cluster", allowed, "text sites"],
    rows.some((row) => row.shapes.some(isWide)) && ["A task holds", shapes, "time wide"],
    anyMovable && ["Ran at", ranAt, "text sites wide"],
    ...(job.finished_at ? outcome() : outlook(now)),
  ];
  const key = (row) => row.subjob;
  return [heading("Subjobs"), h("div.card", table("Subjobs", columns, rows, { key }))];
}

function allowed({ cluster, any_of }) {
  if (any_of === "all") return "any cluster";
  return any_of ? ["any of ", listed(any_of.map(link))] : link(cluster);
}

function shapes(row) {
  const several = row.shapes.length > 1;
  return row.shapes.map((each) =>
    h("div", shape(each), several && total(each) > 0 && muted(` × ${figure(total(each))}`)),
  );
}

function ranAt({ ran_at }) {
  const counts = Object.entries(ran_at).map(([name, tasks]) => [link(name), `\u00a0${figure(tasks)}`]);
  return counts.length ? listed(counts) : NONE;
}

/** A subjob's total is not known once tasks have been dropped, so it has counts, not a bar. */
function outcome() {
  return [
    ["Tasks done", (row) => figure(row.tasks_done), "number"],
    ["Failed", (row) => figure(row.tasks_failed), "number"],
  ];
}

function outlook(now) {
  const tasks = (row) => {
    const { tasks_done: succeeded, tasks_failed: failed, tasks_running: running } = row;
    return progress({ succeeded, failed, running }, total(row));
  };
  const place = ({ position, order_length }) =>
    position ? `${figure(position)} of ${figure(order_length)}` : NONE;
  return [
    ["Tasks done", tasks],
    ["Status", (row) => prose(row.detail), "text"],
    ["Place in order", place, "number wide"],
    ["Predicted finish", (row) => forecast(row.predicted_finish_at, now), "number time wide"],
  ];
}
