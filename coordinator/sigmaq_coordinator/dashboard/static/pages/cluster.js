// One cluster: a taller timeline, its workers, and more of its order.

import { ApiError } from "../core/api.js";
import { h } from "../core/dom.js";
import { NONE, counted, duration, figure, memory, ranges, sum, unix } from "../core/format.js";
import { address } from "../core/route.js";
import { badge, bar, empty, figures, heading, moment, muted } from "../parts/basics.js";
import { advice, backlog, condition, loadClusters, movable, order } from "../parts/cluster.js";
import { table } from "../parts/table.js";
import { loadTimelines, timeline, timelineControls } from "../timeline/view.js";

const ORDER_LENGTH = 60;
const TIMELINE_PIXELS = 640;
const LISTED_SPEEDS = 4;
const TONES = { up: "succeeded", resting: "lost", needs_upgrade: "failed" };

export const title = ({ query }) => query.name ?? "Cluster";

export async function load(get, { query }) {
  const cluster = (await loadClusters(get)).find(({ name }) => name === query.name);
  if (!cluster) throw new ApiError(404, `there is no cluster “${query.name ?? ""}”`);
  const plan = await get("plan", { limit: ORDER_LENGTH });
  return { cluster, plan, timelines: await loadTimelines(get, query, [cluster]) };
}

export function view({ cluster, plan, timelines }, context) {
  const { name, workers } = cluster;
  const chart = timeline(cluster, timelines, TIMELINE_PIXELS);
  const allJobs = h("a", { href: address("jobs", { cluster: name }) }, "All of its jobs");
  return [
    h("div.title", h("h1", name), condition(cluster)),
    advice(cluster),
    figures(
      ["Machines", figure(cluster.machines), speeds(cluster.speeds)],
      ["Busy", figure(cluster.machines_busy), `of ${figure(cluster.machines_online)} online`],
      ...resources(cluster),
      ["Tasks waiting", figure(cluster.tasks_queued), movable(cluster) ?? backlog(cluster)],
      ["Workers", figure(workers.length)],
    ),
    chart &&
      h(
        "section",
        heading("Timeline", timelineControls(timelines, context)),
        h("div.card.padded", chart),
      ),
    heading("Order", allJobs),
    h("div.card.padded.columns", order(cluster, plan)),
    heading("Workers"),
    h("div.card", workers.length ? workerTable(workers, context.now) : empty("No workers")),
  ];
}

function resources({ workers, gpus_busy, gpus_online, memory_busy }) {
  const limited = workers.every((worker) => worker.memory);
  const ofAll = limited ? `of ${memory(sum(workers, (worker) => worker.memory))}` : "with no limit";
  return [
    memory_busy > 0 && ["Memory booked", memory(memory_busy), ofAll],
    gpus_online > 0 && ["Busy GPUs", figure(gpus_busy), `of ${figure(gpus_online)} online`],
  ].filter(Boolean);
}

function workerTable(workers, now) {
  const inUse = (used, all, spelt = figure) =>
    h("span.progress", bar({ running: used }, all), h("span", `${spelt(used)} of ${spelt(all)}`));
  const busy = (worker) => inUse(worker.machines_busy, worker.machines.length);
  const booked = (worker) =>
    worker.memory ? inUse(worker.memory_busy, worker.memory, memory) : muted("no limit");
  const gpus = (worker) => (worker.gpus ? inUse(worker.gpus_busy, worker.gpus) : NONE);
  const leaves = ({ ends_at }) =>
    ends_at ? h("time", { title: ends_at }, `in ${duration(unix(ends_at) - now)}`) : NONE;
  const flag = (text) => [h("code", text), " "];
  const allows = (worker) =>
    worker.allows.length ? h("div.flags", worker.allows.map(flag)) : muted("simulated tasks only");
  const columns = [
    ["Worker", (worker) => h("bdi", worker.name), "text worker"],
    ["State", ({ state }) => badge(state.replace("_", " "), TONES[state])],
    ["Busy", busy, "gauge"],
    ["Memory booked", booked, "gauge wide"],
    workers.some((worker) => worker.gpus) && ["Busy GPUs", gpus, "gauge wide"],
    ["Machines", (worker) => ranges(worker.machines), "text numbers wide"],
    ["Allows", allows, "text allows wide"],
    ["Version", (worker) => worker.version ?? NONE, "wide"],
    ["Joined", (worker) => moment(worker.joined_at, now), "number wide"],
    workers.some((worker) => worker.ends_at) && ["Leaves", leaves, "number time"],
  ];
  const key = (worker) => `${worker.name} ${worker.machines[0]}`;
  return table("Workers", columns, workers, { key, below: (worker) => remarks(worker, now) });
}

function remarks(worker, now) {
  const { state, trouble, resting_until, recent_failures, last_failed_at, last_error } = worker;
  if (!trouble && !last_failed_at) return null;
  const rest = resting_until ? ["Rests until ", moment(resting_until, now), ", as "] : "Outdated: ";
  const count = `${counted(recent_failures, "failure")} in the last hour, the latest at `;
  const when = [recent_failures ? count : "Last failure at ", moment(last_failed_at, now)];
  return h(
    "div.remarks",
    { class: trouble && TONES[state] },
    trouble && h("p", rest, trouble),
    last_failed_at && h("p.muted", when, last_error && [": ", h("code", last_error)]),
  );
}

function speeds(all) {
  const counts = new Map();
  for (const speed of all.toSorted((a, b) => b - a))
    counts.set(speed, (counts.get(speed) ?? 0) + 1);
  if (counts.size > LISTED_SPEEDS) return `of ${counted(counts.size, "different speed")}`;
  return [...counts]
    .map(([speed, count]) => `${figure(count)} at speed ${figure(speed)}`)
    .join(", ");
}
