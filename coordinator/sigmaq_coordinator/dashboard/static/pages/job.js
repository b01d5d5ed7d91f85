// One job: why it waits, when it will finish, how each subjob stands, and its attempts.

import { post } from "../core/api.js";
import { h } from "../core/dom.js";
import { clock, duration, figure, forecast, sentence, unix } from "../core/format.js";
import { address, jobAddress } from "../core/route.js";
import { attemptsSection, loadAttempts } from "../parts/attempts.js";
import {
  figures,
  jobBadge,
  jobLink,
  moment,
  muted,
  notice,
  prose,
  swatch,
} from "../parts/basics.js";
import { confirmed } from "../parts/confirm.js";
import { relativesSection } from "../parts/relatives.js";
import { subjobsSection } from "../parts/subjobs.js";

const STALLED = [
  "not_ready",
  "no_workers",
  "draining",
  "needs_upgrade",
  "deadlock",
  "unfit",
  "too_large",
  "lifetime",
];
const LISTED_CHANGES = 3;

export const title = ({ id }, data) => data?.job.name ?? `Job ${id}`;

export async function load(get, { id, query }) {
  const explanation = await get(`jobs/${id}/explain`);
  const job = await get(`jobs/${id}`); // This answer also lists the job's parents and children.
  return { ...explanation, job, attempts: await loadAttempts(get, job, query) };
}

export function view(data, context) {
  const { job, sites, attempts } = data;
  return [
    h(
      "div.title",
      h("h1", swatch(job.id), h("bdi", job.name)),
      jobBadge(job),
      context.overview.role !== "read" &&
        !job.restricted &&
        h("div.controls", action(job, context)),
    ),
    origin(job, context.now),
    standing(data),
    facts(job, context.now),
    relativesSection(job),
    subjobsSection(job, sites, context.now),
    attemptsSection(attempts, job, context),
  ];
}

function action(job, { act }) {
  const cancel = async () => {
    const sure = await confirmed({
      question: `Cancel job ${job.id}?`,
      consequence: [
        "Running tasks of ",
        h("bdi", job.name),
        " are killed, and the rest never start.",
        job.child_count > 0 && " Jobs that need it to succeed are cancelled too.",
      ],
      yes: "Cancel job",
      no: "Keep it",
    });
    if (sure) act(() => post(`jobs/${job.id}/cancel`));
  };
  const retry = async () => {
    const askedAt = location.href;
    const { jobs } = await post(`jobs/${job.id}/retry`);
    if (location.href === askedAt) location.hash = jobAddress(jobs[0].id);
  };
  if (!job.finished_at) return h("button.risky", { key: "cancel", onclick: cancel }, "Cancel…");
  const label = "Retry unfinished tasks";
  return job.state !== "succeeded" && h("button", { onclick: () => act(retry) }, label);
}

function origin(job, now) {
  return h(
    "p.origin",
    `Job ${job.id} in `,
    h("a", { href: address("jobs", { batch: job.batch_id }) }, `batch ${job.batch_id}`),
    [", submitted by ", h("bdi", job.submitted_by), " at ", moment(job.submitted_at, now)],
    job.retry_of && [
      ". It retries ",
      h("a", { href: jobAddress(job.retry_of) }, `job ${job.retry_of}`),
    ],
    ".",
    job.changes.slice(-LISTED_CHANGES).map((each) => change(each, now)),
  );
}

function change({ action, changed_by, changed_at, old_weight, new_weight }, now) {
  const weights = `from ${figure(old_weight)} to ${figure(new_weight)}`;
  const what = action === "cancel" ? " Cancelled" : ` Reweighted ${weights}`;
  return [what, " by ", h("bdi", changed_by), " at ", moment(changed_at, now), "."];
}

function standing({ job, sites, bottleneck }) {
  const slowest = sites.find((site) => site.cluster === bottleneck && site.reason !== "done");
  const cause = job.cancelled_by
    ? h("a", { href: jobAddress(job.cancelled_by) }, `Show job ${job.cancelled_by}`)
    : h("a", { href: address(`jobs/${job.id}`, { state: "failed" }) }, "Show failed attempts");
  const error = job.error && h("p", h("strong", "Error: "), prose(job.error), " · ", cause);
  if (!slowest) return error && notice("failed", error);
  const leads = { running: `Finishes last at ${bottleneck}`, waiting: "Waiting in its pipeline" };
  const lead = leads[slowest.reason] ?? `Waiting at ${bottleneck}`;
  return notice(
    STALLED.includes(slowest.reason) ? "warn" : "info",
    h("p", h("strong", `${lead}. `), prose(sentence(slowest.detail))),
    slowest.ahead.length > 0 &&
      h(
        "p.ahead",
        muted("Ahead of it, from the front:"),
        slowest.ahead.map(({ id, name }) => jobLink(id, name)),
      ),
    error,
  );
}

function facts(job, now) {
  const submitted = unix(job.submitted_at);
  const since = (iso) => iso && `${duration(unix(iso) - submitted)} after submission`;
  const after = (label, seconds) => `${label} at ${clock(submitted + seconds, now)}`;
  const predicted = job.predicted_finish_at;
  const at = predicted ? `at ${clock(unix(predicted), now)}` : "not known yet";
  const finish = job.finished_at
    ? ["Finished", moment(job.finished_at, now), since(job.finished_at)]
    : ["Predicted finish", forecast(predicted, now), at];
  const done = [figure(job.tasks_done), muted(` / ${figure(job.tasks_total)}`)];
  const released = job.release > 0 && after("released", job.release);
  return figures(
    finish,
    ["Tasks done", done, job.tasks_failed > 0 && `${figure(job.tasks_failed)} failed`],
    ["Started", moment(job.started_at, now), since(job.started_at) ?? released],
    ["Weight", figure(job.weight), job.due !== null && after("due", job.due)],
  );
}
