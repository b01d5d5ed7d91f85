"""Why a job waits, and when it will finish."""

import math
from typing import Any, NamedTuple

from sigmaq.text.seconds import spell_seconds
from sigmaq.text.wording import counted
from sigmaq_coordinator import privacy
from sigmaq_coordinator.explain.queues import NO_PLACE, Queue
from sigmaq_coordinator.explain.standstills import Standstills, obstacles
from sigmaq_coordinator.explain.users import Submitter
from sigmaq_coordinator.explain.wait_reasons import WaitReason, at_any_of
from sigmaq_coordinator.explain.workers import clusters_with_workers
from sigmaq_db import audit, plans
from sigmaq_db.database import Connection
from sigmaq_db.queries import jobs, pipelines, subjobs
from sigmaq_db.queries.waiting import demand_of
from sigmaq_db.reading import Row
from sigmaq_db.sites import pinned_to, sites_of
from sigmaq_db.tokens import Holder

# Only this many parts of a subjob are examined, as every task may have its own shape.
_EXAMINED_PARTS = 10
# These reasons are mentioned even when some of the subjob's tasks are running.
_WORTH_ADDING = ("no_room", "promised", "lifetime")


class _PartStatus(NamedTuple):
    """Why one part of a subjob waits. A part is the subjob's tasks of one shape."""

    cause: WaitReason
    cluster: str | None  # This is the cluster at which the part is nearest to starting.
    # This says whether the reason's detail already names the clusters that it is about.
    names_sites: bool = False


def explain(
    connection: Connection,
    job_id: int,
    now: float,
    trouble: str | None,
    viewer: Holder | None = None,
) -> Row:
    """Return why each of the job's subjobs waits, and which of them is the bottleneck.

    `trouble` is why the coordinator is not ready, or None if it is ready.
    """
    job = jobs.job(connection, job_id)
    if viewer:
        (job,) = privacy.jobs(connection, viewer, [job])
    explainer = _JobExplainer(connection, job, now, trouble)
    sites = list(map(explainer.site, subjobs.parts(connection, job_id)))
    unfinished = [site for site in sites if site["reason"] != "done" and not job["finished_at"]]
    slowest = max(unfinished, key=lambda site: _lateness(site, job), default=None)
    outlasts = any(site["reason"] == "lifetime" for site in unfinished)
    return {
        "job": job,
        "sites": sites,
        "user": explainer.submitter.user,
        "bottleneck": slowest and slowest["cluster"],
        "predicted_finish_at": None if outlasts else job["predicted_finish_at"],
        "summary": slowest["summary"] if slowest else _outcome(connection, job),
    }


class _JobExplainer:
    """Explains the subjobs of one job, from the state of the clusters and the latest plan."""

    def __init__(self, connection: Connection, job: Row, now: float, trouble: str | None) -> None:
        self.submitter = Submitter(connection, job)
        self._job = job
        self._now = now
        self._trouble = trouble
        self._for_parents = _for_parents(connection, job, now)
        self._standstills = Standstills(connection, now)
        plan = plans.latest_plan(connection)
        detail = plan.detail if plan else {}
        may_quote = not job.get("restricted")
        self._queues = {
            each["name"]: Queue(connection, each, detail.get(each["name"], {}), now, may_quote)
            for each in clusters_with_workers(connection, now)
        }

    def site(self, parts: list[Any]) -> Row:
        """Describe a subjob, giving the reason of the part that is furthest from starting."""
        site = subjobs.describe(parts)
        examined = sorted(parts, key=self._urgency)[:_EXAMINED_PARTS]
        status = max(map(self._part_status, examined), key=lambda each: each.cause.distance)
        cause = status.cause
        if self._trouble and cause.reason != "done":
            cause = WaitReason("not_ready", f"the coordinator is not ready: {self._trouble}")
        elif site["tasks_running"] and not cause.is_standstill:
            cause = _running(site, cause)
        queue = self._queues.get(status.cluster or "")
        place = queue.place(self._job["id"]) if queue else NO_PLACE
        # The job's place in the order then belongs to another of its subjobs.
        if cause.reason == "too_large" or not site["tasks_queued"]:
            place = NO_PLACE | {"order_length": place["order_length"]}
        # Forecasts ignore workers' lifetimes, so they are wrong for a task that would outlast them.
        stalled = cause.is_standstill or cause.reason == "lifetime"
        unknown = stalled or (self._for_parents and not self._job["predicted_finish_at"])
        bare = cause.reason == "waiting" or (status.names_sites and cause == status.cause)
        if site["tasks_queued"]:
            cause = cause._replace(
                detail=cause.detail + self.submitter.remark(cause, status.cluster)
            )
        return (
            site
            | place
            | cause._asdict()
            | {
                "predicted_finish_at": None if unknown else self._finish(parts),
                "summary": cause.detail if bare else f"{site['cluster']}: {cause.detail}",
                "stalled": stalled,
            }
        )

    def _urgency(self, part: Any) -> tuple[bool, bool]:
        """Return a sort key that puts parts at a standstill first, then queued, then running."""
        if not part.tasks_queued:
            return True, not part.tasks_running
        return False, not self._standstills.of(demand_of(part))

    def _part_status(self, part: Any) -> _PartStatus:
        demand = demand_of(part)
        allowed = list(self._standstills.allowed(demand.sites))
        stalled = {cluster: self._standstills.at(cluster, demand) for cluster in allowed}
        first = min(allowed, key=lambda cluster: bool(stalled[cluster]), default=None)
        standstill = self._standstills.of(demand)
        if not (part.tasks_queued or part.tasks_running):
            return _PartStatus(WaitReason("done", "nothing is left to run"), first)
        if not (part.tasks_queued or (standstill and standstill.reason == "deadlock")):
            return _PartStatus(WaitReason("running", "none is waiting"), first)
        if self._for_parents:
            return _PartStatus(self._for_parents, first)
        if standstill:
            return _PartStatus(standstill, first, names_sites=not pinned_to(demand.sites))
        if (wait := self._job["submitted_at"] + part.release - self._now) > 0:
            return _PartStatus(
                WaitReason("not_released", f"it is released in {spell_seconds(wait)}"), first
            )
        causes = {each: stalled[each] or self._queues[each].cause(part) for each in allowed}
        best = min(causes, key=lambda cluster: (causes[cluster].distance, self._position(cluster)))
        if pinned_to(demand.sites):
            return _PartStatus(causes[best], best)
        return _PartStatus(at_any_of({best: causes[best]} | causes), best, names_sites=True)

    def _position(self, cluster: str) -> float:
        return self._queues[cluster].place(self._job["id"])["position"] or math.inf

    def _finish(self, parts: list[Any]) -> float | None:
        allowed = self._standstills.allowed(sites_of(parts[0]))
        finishes = (self._queues[cluster].finish(part) for cluster in allowed for part in parts)
        return max(filter(None, finishes), default=None)


def _running(site: Row, others: WaitReason) -> WaitReason:
    waiting = f"{site['tasks_queued']:,}" if site["tasks_queued"] else "none"
    why = f"; {others.detail}" if others.reason in _WORTH_ADDING else ""
    return WaitReason(
        "running", f"{counted(site['tasks_running'], 'task')} running, {waiting} waiting{why}"
    )


def _for_parents(connection: Connection, job: Row, now: float) -> WaitReason | None:
    """Return the reason of a job that waits for its parents, or None if it does not."""
    if job["finished_at"] or not job["waiting_for"]:
        return None
    first = pipelines.relatives(connection, job["id"])["parents"][0]
    others = f" and {job['waiting_for'] - 1:,} more" if job["waiting_for"] > 1 else ""
    hindrances = obstacles(connection, [(job["id"], job["id"])], now)
    awaited = f"it waits for job {first['id']} ({first['name']}){others}"
    return WaitReason("waiting", "; ".join([awaited, *hindrances]))


def _lateness(site: Row, job: Row) -> float:
    """Return a key by which the bottleneck is the greatest subjob.

    A subjob with only running tasks has no forecast of its own, so it counts as ending just before
    the job does.
    """
    if site["stalled"]:
        return math.inf
    return site["predicted_finish_at"] or (job["predicted_finish_at"] or 0.0) - 0.001


def _outcome(connection: Connection, job: Row) -> str:
    if job["cancelled_by"]:
        return f"the job was cancelled, because {job['error']}"
    for change in audit.of_job(connection, job["id"]):
        if change["action"] == "cancel":
            return f"the job was cancelled by {change['changed_by']}"
    ended = {"succeeded": "the job succeeded", "cancelled": "the job was cancelled"}
    return ended.get(job["state"]) or f"the job failed: {job['error']}"
