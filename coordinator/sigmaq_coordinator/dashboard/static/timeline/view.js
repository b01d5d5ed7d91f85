// Timelines as pages use them: loading, the choice of span, and one element a cluster.

import { h } from "../core/dom.js";
import { clock, counted, sum } from "../core/format.js";
import { choice } from "../parts/table.js";
import "./element.js";
import { fittedExtent, fixedExtent } from "./extent.js";

const SPANS = [
  ["", "Fit to activity"],
  [60, "Last minute"],
  [600, "Last 10 minutes"],
  [3600, "Last hour"],
  [21_600, "Last 6 hours"],
  [86_400, "Last day"],
  [604_800, "Last week"],
];
const ALL_SECONDS = 1e9;

const isPlanned = ({ state }) => state === "planned";

/** What the timelines of `clusters` show. They share one scale, so that sites can be compared. */
export async function loadTimelines(get, query, clusters) {
  const seconds = query.span >= 1 && query.span <= ALL_SECONDS ? Number(query.span) : null;
  const all = await get("timeline", { seconds: seconds ?? ALL_SECONDS });
  const spans = new Map(clusters.map(({ name }) => [name, []]));
  for (const span of all.spans) spans.get(span.cluster)?.push(span);
  const own = { ...all, spans: [...spans.values()].flat() };
  const machines = sum(clusters, (cluster) => cluster.machines);
  const extent = seconds ? fixedExtent(own, seconds) : fittedExtent(own, machines);
  const ended = all.spans.filter((span) => !isPlanned(span) && span.end !== null);
  const oldest = ended.reduce((least, span) => Math.min(least, span.end), all.now);
  const completeFrom = all.truncated ? oldest : -Infinity;
  const movablePlanned = all.spans.filter((span) => span.movable && isPlanned(span)).length;
  return { ...extent, now: all.now, names: all.names, spans, completeFrom, movablePlanned };
}

export function timeline(cluster, timelines, tallest) {
  const hosts = cluster.workers.map((worker) => worker.machines);
  const spans = timelines.spans.get(cluster.name);
  if (!hosts.length && !spans.length) return null;
  const planned = spans.filter(isPlanned);
  const starts = planned.map(({ start }) => start);
  const pinned = cluster.tasks_queued - planned.filter((span) => !span.movable).length;
  const further = pinned + Math.max(0, cluster.movable_tasks_queued - timelines.movablePlanned);
  // The two counts come from different moments, so a small difference means nothing.
  const cut = starts.length > 0 && further > starts.length / 4;
  const completeTo = cut ? Math.max(...starts) : Infinity;
  return [
    h("sigmaq-timeline", {
      data: { ...timelines, spans, hosts, tallest, completeTo },
      tabindex: 0,
      role: "application",
      "aria-label": `Timeline of ${cluster.name}. Arrow keys choose a task, and Enter opens its job.`,
    }),
    completeTo < timelines.to &&
      h(
        "p.further",
        `Not drawn: ${counted(further, "more task")} from ${clock(completeTo, timelines.now)}`,
      ),
  ];
}

export function timelineControls({ from, now, spans, completeFrom }, { query, change }) {
  const key = (kind, text) => h("span", h("span.key", { class: kind }), text);
  const keys = [key("ran", "ran"), key("planned", "planned"), key("broke", "failed or lost")];
  const anyMovable = [...spans.values()].flat().some((span) => span.movable);
  return [
    completeFrom > from && h("span.muted", `Tasks before ${clock(completeFrom, now)} are left out`),
    h("span.legend", keys, anyMovable && key("movable", "movable")),
    choice("Time span", SPANS, query.span, (span) => change({ span })),
  ];
}
