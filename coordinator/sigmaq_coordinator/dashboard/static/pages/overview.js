// The front page: totals, then each cluster's load, timeline and order.

import { h } from "../core/dom.js";
import { NONE, counted, figure, percent, sum } from "../core/format.js";
import { address, clusterAddress } from "../core/route.js";
import { bar, empty, figures, heading, muted, notice, prose } from "../parts/basics.js";
import { advice, backlog, condition, loadClusters, movable, order } from "../parts/cluster.js";
import { loadTimelines, timeline, timelineControls } from "../timeline/view.js";

const ORDER_LENGTH = 6;
const TIMELINE_PIXELS = 176;

export const title = () => "Overview";

export async function load(get, { query }) {
  const clusters = await loadClusters(get);
  const plan = await get("plan", { limit: ORDER_LENGTH });
  return { clusters, plan, timelines: await loadTimelines(get, query, clusters) };
}

export function view({ clusters, plan, timelines }, context) {
  const { jobs } = context.overview;
  return [
    h("h1.unseen", "Overview"),
    totals(jobs, clusters, plan, timelines),
    clusters.length > 0 && !Object.keys(jobs).length && notice("info", prose(FIRST_JOB)),
    clusters.length
      ? [
          heading("Clusters", timelineControls(timelines, context)),
          clusters.map((cluster) => clusterCard(cluster, plan, timelines)),
        ]
      : h("div.card", empty("No workers have joined", ...FIRST_WORKER)),
  ];
}

const FIRST_JOB = "No jobs yet. Submit one with `sigmaq submit -- hostname`";
const FIRST_WORKER = [
  "A cluster appears here when its first worker starts. For the line to run at a site:",
  "`sigmaq token create NAME --role worker --cluster NAME`",
];

function totals(jobs, clusters, plan, { spans }) {
  const total = (field) => sum(clusters, (cluster) => cluster[field]);
  const count = (label, state, note) => {
    return [label, figure(jobs[state] ?? 0), note, address("jobs", { state })];
  };
  const planned = (jobs.running || jobs.queued) && plan.gap !== null;
  const gap = planned ? [percent(plan.gap), "above the lower bound"] : [NONE, "nothing to plan"];
  const busy = [figure(total("machines_busy")), muted(` / ${figure(total("machines_online"))}`)];
  const running = [...spans.values()].flat().filter((span) => span.state === "running");
  // Each cluster counts the movable tasks that it may take, so they cannot be added up.
  const shared = Math.max(0, ...clusters.map((cluster) => cluster.movable_tasks_queued));
  const waiting = `${counted(total("tasks_queued") + shared, "task")} waiting`;
  return figures(
    count("Running jobs", "running", `${counted(running.length, "task")} under way`),
    count("Queued jobs", "queued", shared ? `at least ${waiting}` : `${waiting} in all`),
    count("Succeeded", "succeeded"),
    count("Failed", "failed", jobs.cancelled ? `and ${figure(jobs.cancelled)} cancelled` : null),
    ["Busy machines", busy, `in ${counted(clusters.length, "cluster")}`],
    ["Plan gap", ...gap, address("batches")],
  );
}

function clusterCard(cluster, plan, timelines) {
  const { name, machines_busy, machines_online, tasks_queued, workers } = cluster;
  const { gpus_busy, gpus_online } = cluster;
  return h(
    "section.card.cluster",
    { key: name, "aria-label": name },
    h(
      "div.load",
      h("h3", h("a", { href: clusterAddress(name) }, name), condition(cluster)),
      bar({ running: machines_busy }, machines_online),
      h("p", `${figure(machines_busy)} of ${counted(machines_online, "machine")} busy`),
      gpus_online > 0 && h("p", `${figure(gpus_busy)} of ${counted(gpus_online, "GPU")} busy`),
      h("p.muted", `${counted(tasks_queued, "task")} waiting`),
      h("p.muted", movable(cluster)),
      h("p.muted", backlog(cluster)),
      h("p.muted", counted(workers.length, "worker")),
    ),
    h("div.chart", advice(cluster), timeline(cluster, timelines, TIMELINE_PIXELS)),
    h("div.next", h("h4", "Next in order"), order(cluster, plan)),
  );
}
