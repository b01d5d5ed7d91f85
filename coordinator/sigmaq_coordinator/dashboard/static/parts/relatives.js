// The jobs that a job waits for, and those that wait for it.

import { h } from "../core/dom.js";
import { figure } from "../core/format.js";
import { batchAddress } from "../core/route.js";
import { heading, jobBadge, jobLink, muted } from "./basics.js";

export function relativesSection(job) {
  if (!job.parent_count && !job.child_count) return null;
  const graph = h("a", { href: batchAddress(job.batch_id, { job: job.id }) }, "Graph of its batch");
  return h(
    "section",
    heading("Pipeline", graph),
    h(
      "div.relatives",
      relatives("Parents", job.parents, job.parent_count, "It waits for no job."),
      relatives("Children", job.children, job.child_count, "No job waits for it."),
    ),
  );
}

function relatives(label, jobs, count, none) {
  const item = (job) =>
    h(
      "li",
      { key: job.id },
      jobLink(job.id, job.name),
      !job.needs_success && muted("any outcome"),
      jobBadge(job),
    );
  const shown = jobs.length < count ? `${figure(jobs.length)} shown of ` : "";
  return h(
    "div.card",
    h("h3", label, count > 0 && muted(` ${shown}${figure(count)}`)),
    count ? h("ul", { "aria-label": label }, jobs.map(item)) : h("p.muted", none),
  );
}
