// One batch, as the graph of what its jobs wait for.

import { h } from "../core/dom.js";
import { figure } from "../core/format.js";
import { address } from "../core/route.js";
import "../graph/element.js";
import { jobStatus, notice } from "../parts/basics.js";

const STATUSES = ["waiting", "queued", "running", "succeeded", "failed", "cancelled"];

export const title = ({ id }) => `Batch ${id}`;

export async function load(get, { id }) {
  const graph = await get(`batches/${id}/graph`);
  const jobs = graph.jobs.map((job) => ({ ...job, status: jobStatus(job) }));
  return { ...graph, jobs, batch: Number(id) };
}

export function view(graph, { query }) {
  const { batch, jobs, edges, truncated } = graph;
  const table = h("a", { href: address("jobs", { batch }) }, "Table of its jobs");
  const own = jobs.filter((job) => job.batch_id === batch);
  const picture = h("sigmaq-graph", {
    role: "group",
    "aria-label": "Graph",
    data: { ...graph, chosen: Number(query.job) },
  });
  return [
    h("div.title", h("h1", `Batch ${batch}`), h("div.controls", table)),
    truncated && notice("warn", "It is too large to draw whole: some jobs or arrows are left out."),
    h("div.card.graph", legend(own, edges), picture),
  ];
}

function legend(jobs, edges) {
  const byStatus = Map.groupBy(jobs, (job) => job.status);
  const count = (status) =>
    h("li", h("span.cell", { class: status }), `${figure(byStatus.get(status).length)} ${status}`);
  const kind = (strict, name, meaning) =>
    edges.some((edge) => edge.needs_success === strict) &&
    h("li", h("span.stroke", { class: name }), meaning);
  return h(
    "div.keys",
    h("ul", STATUSES.filter((status) => byStatus.has(status)).map(count)),
    h("ul", kind(true, "after", "must succeed"), kind(false, "after-any", "must only end")),
  );
}
