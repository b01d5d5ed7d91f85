// How good the plan is, and how each submission did against its prediction and lower bound.

import { h } from "../core/dom.js";
import { NONE, counted, duration, figure, percent } from "../core/format.js";
import { address, batchAddress } from "../core/route.js";
import { empty, figures, heading, moment, muted, progress } from "../parts/basics.js";
import { choice, table } from "../parts/table.js";

const LIMITS = [
  ["", "Latest 20"],
  [100, "Latest 100"],
];
const NOTE =
  "An objective is the sum of weight × completion time, in weighted seconds, over the jobs that " +
  "have succeeded. The prediction and the bound cover the whole batch, so they are compared only " +
  "when every job has succeeded. Both rest on estimated durations: quicker tasks can beat the bound.";

export const title = () => "Batches";

export async function load(get, { query }) {
  const { batches } = await get("batches", { limit: query.limit ?? 20 });
  return { batches, plan: await get("plan", { limit: 1 }) };
}

export function view({ batches, plan }, { overview, now, query, change }) {
  const working = (overview.jobs.running || overview.jobs.queued) && plan.planned_at;
  const rows = table("Batches", columns(now), batches, { key: (batch) => batch.id });
  const nothing = empty("No batches yet", "Each `sigmaq submit` makes one.");
  return [
    h("div.title", h("h1", "Batches")),
    heading("Current plan"),
    working ? planFigures(plan, now) : h("p.card.padded.muted", "No work is left to plan."),
    heading(
      "Submissions",
      choice("How many", LIMITS, query.limit, (limit) => change({ limit })),
    ),
    h("div.card", batches.length ? rows : nothing),
    batches.length > 0 && h("p.footnote", NOTE),
  ];
}

function planFigures(plan, now) {
  const proven = plan.guarantee !== null && `proven within ${figure(plan.guarantee)} × optimal`;
  return figures(
    ["Gap", plan.gap === null ? NONE : percent(plan.gap), "above the lower bound"],
    ["Objective", figure(plan.objective), "of the work that was left"],
    ["Lower bound", figure(plan.lower_bound), "no plan does better"],
    ["Algorithm", plan.algorithm, proven],
    ["Planned", moment(plan.planned_at, now), `took ${duration(plan.planning_seconds)}`],
  );
}

const complete = (batch) => batch.jobs_done === batch.jobs;

function columns(now) {
  const link = ({ id }) => h("a", { href: address("jobs", { batch: id }) }, id);
  const graph = ({ id, has_dependencies }) =>
    has_dependencies && h("a", { href: batchAddress(id), "aria-label": `Graph of ${id}` }, "Graph");
  const jobs = (batch) =>
    progress({ succeeded: batch.jobs_done, failed: batch.jobs_failed }, batch.jobs);
  return [
    ["Batch", link, "id"],
    ["Submitted", (batch) => moment(batch.submitted_at, now), "time wide"],
    ["Jobs done", jobs, "wide"],
    ["Objective", objective, "number"],
    ["Predicted", (batch) => figure(batch.predicted), "number"],
    ["Bound", (batch) => figure(batch.lower_bound), "number"],
    ["Against prediction and bound", verdict, "text verdict wide"],
    [h("span.unseen", "Graph"), graph, "number id"],
  ];
}

function objective(batch) {
  if (complete(batch) || batch.objective === null) return figure(batch.objective);
  return muted(figure(batch.objective), batch.done ? " in part" : " so far");
}

function verdict(batch) {
  const left = batch.jobs - batch.jobs_done - batch.jobs_failed - batch.jobs_cancelled;
  if (left) return muted(`${counted(left, "job")} still to finish`);
  if (!complete(batch))
    return muted(`Not comparable: ${counted(batch.jobs - batch.jobs_done, "job")} did not succeed`);
  const against = (reference, name) => {
    const excess = batch.objective / reference - 1;
    return (
      reference > 0 && `${percent(Math.abs(excess))} ${excess < 0 ? "below" : "above"} ${name}`
    );
  };
  const found = [against(batch.predicted, "prediction"), against(batch.lower_bound, "bound")];
  return found.filter(Boolean).join(", ") || muted("No prediction to compare with");
}
