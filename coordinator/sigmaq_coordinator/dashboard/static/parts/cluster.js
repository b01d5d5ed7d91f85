// What the overview and a cluster's own page both say about a cluster.

import { h } from "../core/dom.js";
import { counted, duration, figure, sum } from "../core/format.js";
import { badge, jobLink, notice } from "./basics.js";

const shellWord = (text) => (/^[\w.-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`);

/** Fetches the clusters, sorted by name, with `dc2` before `dc10`. */
export async function loadClusters(get) {
  const { clusters } = await get("clusters");
  return clusters.sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
}

export function condition(cluster) {
  if (!cluster.machines_online) return badge("no workers", "failed");
  if (cluster.draining) return badge("drained", "lost");
  const unused = cluster.workers.filter(({ state }) => state !== "up");
  return unused.length > 0 && badge(`${counted(unused.length, "worker")} unused`, "lost");
}

/** What to do about a cluster that starts no tasks. */
export function advice({ name, machines_online, draining, drained_by }) {
  const start = `sigmaq token create NAME --role worker --cluster ${shellWord(name)}`;
  const resume = `sigmaq resume ${shellWord(name)}`;
  const waiting = "Its tasks wait for a worker. For the line that starts one: ";
  if (!machines_online) return notice("warn", waiting, h("code", start));
  const by = drained_by && ["Drained by ", h("bdi", drained_by), ". "];
  return draining && notice("warn", by, "No task starts here until ", h("code", resume));
}

/** How long the queued tasks would keep all of its machines busy, by their stated durations. */
export function backlog({ work_queued_seconds, speeds }) {
  if (!(work_queued_seconds > 0 && speeds.length)) return null;
  return `about ${duration(work_queued_seconds / sum(speeds, (speed) => speed))} of work`;
}

/** A note of the cluster's queued movable tasks, which other clusters count as well. */
export function movable({ movable_tasks_queued }) {
  return movable_tasks_queued ? `and ${figure(movable_tasks_queued)} movable` : null;
}

export function order(cluster, plan) {
  const listed = Object.hasOwn(plan.job_ids, cluster.name);
  const ids = listed ? plan.job_ids[cluster.name] : [];
  if (!ids.length) {
    const waiting = cluster.tasks_queued + cluster.movable_tasks_queued;
    const unplanned = `${counted(waiting, "task")} not planned yet`;
    return h("p.muted", waiting ? unplanned : "Nothing is waiting");
  }
  const item = (id, index) => h("li", { key: id }, jobLink(id, plan.orders[cluster.name][index]));
  return h("ol.order", { "aria-label": `Order at ${cluster.name}` }, ids.map(item));
}
