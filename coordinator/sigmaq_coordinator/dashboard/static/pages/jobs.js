// The job table. The coordinator filters and pages it, so its size does not matter here.

import { h } from "../core/dom.js";
import { figure, forecast } from "../core/format.js";
import { address, batchAddress } from "../core/route.js";
import { empty, jobBadge, jobLink, moment, muted, progress } from "../parts/basics.js";
import { loadClusters } from "../parts/cluster.js";
import { filter, loadPage, pager, table } from "../parts/table.js";

const PAGE_SIZE = 50;
const TYPING_PAUSE_MS = 200;
const LONGEST_NAME = 256;
const STATES = ["queued", "running", "succeeded", "failed", "cancelled"];

export const title = () => "Jobs";

export async function load(get, { query }, previous) {
  const { name, state, cluster, batch } = query;
  const wanted = { name: name?.trim(), state, cluster, batch };
  const found = await loadPage(query, PAGE_SIZE, (range) => get("jobs", { ...wanted, ...range }));
  const clusters = previous?.clusters ?? (await loadClusters(get)); // only their names are needed
  return { found, filtered: Object.values(wanted).some(Boolean), clusters };
}

export function view({ found, filtered, clusters }, context) {
  const rows = table("Jobs", columns(context.now), found.jobs, { key: (job) => job.id });
  const nothing = filtered
    ? empty("No jobs match", "Try fewer filters.")
    : empty("No jobs yet", "Submit one with `sigmaq submit -- hostname`");
  return [
    h("div.title", h("h1", "Jobs"), filters(clusters, filtered, context)),
    h("div.card", found.total ? [rows, pager(found, context.change)] : nothing),
  ];
}

function filters(clusters, filtered, context) {
  const { query, change } = context;
  const clearBatch = { "aria-label": `Stop filtering by batch ${query.batch}` };
  return h(
    "div.controls",
    { role: "search" },
    query.batch && h("a", { href: batchAddress(query.batch) }, "Graph"),
    filtered && h("a", { href: address("jobs") }, "Clear filters"),
    query.batch &&
      h(
        "button",
        { ...clearBatch, onclick: () => change({ batch: null, page: null }) },
        `Batch ${query.batch} ×`,
      ),
    h("input", {
      type: "search",
      placeholder: "Filter by name",
      "aria-label": "Filter by name",
      maxlength: LONGEST_NAME,
      value: query.name ?? "",
      oninput: ({ target }) => change({ name: target.value, page: null }, TYPING_PAUSE_MS),
    }),
    filter("state", STATES, context),
    filter(
      "cluster",
      clusters.map(({ name }) => name),
      context,
    ),
  );
}

function columns(now) {
  const tasks = (job) => {
    return progress({ succeeded: job.tasks_done, failed: job.tasks_failed }, job.tasks_total);
  };
  const finish = ({ finished_at, predicted_finish_at }) =>
    finished_at ? moment(finished_at, now) : muted(forecast(predicted_finish_at, now));
  const batch = ({ batch_id }) => h("a", { href: address("jobs", { batch: batch_id }) }, batch_id);
  return [
    ["Id", (job) => muted(job.id), "id"],
    ["Name", (job) => jobLink(job.id, job.name), "name"],
    ["State", (job) => jobBadge(job), "state"],
    ["Tasks done", tasks, "wide"],
    ["Weight", (job) => figure(job.weight), "number wide"],
    ["Batch", batch, "number wide"],
    ["Submitted", (job) => moment(job.submitted_at, now), "number time wide"],
    ["Finish", finish, "number time"],
  ];
}
