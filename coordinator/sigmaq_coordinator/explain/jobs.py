"""Why a job waits, and when it will finish."""

import math
from typing import Any, NamedTuple

from sigmaq.text.seconds import spell_seconds
from sigmaq.text.wording import counted
from sigmaq_coordinator import privacy
from sigmaq_coordinator.explain.holds import Hold, at_any_of
from sigmaq_coordinator.explain.queues import NO_PLACE, Queue
from sigmaq_coordinator.explain.standstills import Standstills, obstacles
from sigmaq_coordinator.explain.users import Submitter
from sigmaq_coordinator.explain.workers import clusters_with_workers
from sigmaq_db import audit, plans
from sigmaq_db.database import Connection
from sigmaq_db.queries import jobs, pipelines, subjobs
from sigmaq_db.queries.waiting import demand_of
from sigmaq_db.reading import Row
from sigmaq_db.sites import pinned_to, sites_of
from sigmaq_db.tokens import Holder

_EXAMINED_PARTS = 10  # of one subjob, whose every task may have its own shape
_WORTH_ADDING = ("no_room", "promised", "lifetime")  # to a count of running tasks


class _Standing(NamedTuple):
    hold: Hold
    cluster: str | None  # where it stands best
    names_sites: bool = False  # whether the hold's words say which cluster they are about


def explain(
    connection: Connection,
    job_id: int,
    now: float,
    trouble: str | None,
    viewer: Holder | None = None,
) -> Row:
    """`trouble` is why the coordinator is not ready, if it is not."""
    job = jobs.job(connection, job_id)
    if viewer:
        (job,) = privacy.jobs(connection, viewer, [job])
    case = _Case(connection, job, now, trouble)
    sites = list(map(case.site, subjobs.parts(connection, job_id)))
    unfinished = [site for site in sites if site["reason"] != "done" and not job["finished_at"]]
    slowest = max(unfinished, key=lambda site: _lateness(site, job), default=None)
    outlasts = any(site["reason"] == "lifetime" for site in unfinished)
    return {
        "job": job,
        "sites": sites,
        "user": case.submitter.user,
        "bottleneck": slowest and slowest["cluster"],
        "predicted_finish_at": None if outlasts else job["predicted_finish_at"],
        "summary": slowest["summary"] if slowest else _outcome(connection, job),
    }


class _Case:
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
        """A subjob stands as its furthest part does."""
        site = subjobs.describe(parts)
        examined = sorted(parts, key=self._urgency)[:_EXAMINED_PARTS]
        standing = max(map(self._standing, examined), key=lambda each: each.hold.distance)
        hold = standing.hold
        if self._trouble and hold.reason != "done":
            hold = Hold("not_ready", f"the coordinator is not ready: {self._trouble}")
        elif site["tasks_running"] and not hold.is_standstill:
            hold = _running(site, hold)
        queue = self._queues.get(standing.cluster or "")
        place = queue.place(self._job["id"]) if queue else NO_PLACE
        if hold.reason == "too_large" or not site["tasks_queued"]:  # the place is not this one's
            place = NO_PLACE | {"order_length": place["order_length"]}
        stalled = hold.is_standstill or hold.reason == "lifetime"  # forecasts know of no lifetimes
        unknown = stalled or (self._for_parents and not self._job["predicted_finish_at"])
        bare = hold.reason == "waiting" or (standing.names_sites and hold == standing.hold)
        if site["tasks_queued"]:
            hold = hold._replace(detail=hold.detail + self.submitter.remark(hold, standing.cluster))
        return (
            site
            | place
            | hold._asdict()
            | {
                "predicted_finish_at": None if unknown else self._finish(parts),
                "summary": hold.detail if bare else f"{site['cluster']}: {hold.detail}",
                "stalled": stalled,
            }
        )

    def _urgency(self, part: Any) -> tuple[bool, bool]:
        if not part.tasks_queued:
            return True, not part.tasks_running
        return False, not self._standstills.of(demand_of(part))

    def _standing(self, part: Any) -> _Standing:
        demand = demand_of(part)
        allowed = list(self._standstills.allowed(demand.sites))
        stalled = {cluster: self._standstills.at(cluster, demand) for cluster in allowed}
        first = min(allowed, key=lambda cluster: bool(stalled[cluster]), default=None)
        standstill = self._standstills.of(demand)
        if not (part.tasks_queued or part.tasks_running):
            return _Standing(Hold("done", "nothing is left to run"), first)
        if not (part.tasks_queued or (standstill and standstill.reason == "deadlock")):
            return _Standing(Hold("running", "none is waiting"), first)
        if self._for_parents:
            return _Standing(self._for_parents, first)
        if standstill:
            return _Standing(standstill, first, names_sites=not pinned_to(demand.sites))
        if (wait := self._job["submitted_at"] + part.release - self._now) > 0:
            return _Standing(
                Hold("not_released", f"it is released in {spell_seconds(wait)}"), first
            )
        holds = {each: stalled[each] or self._queues[each].hold(part) for each in allowed}
        best = min(holds, key=lambda cluster: (holds[cluster].distance, self._position(cluster)))
        if pinned_to(demand.sites):
            return _Standing(holds[best], best)
        return _Standing(at_any_of({best: holds[best]} | holds), best, names_sites=True)

    def _position(self, cluster: str) -> float:
        return self._queues[cluster].place(self._job["id"])["position"] or math.inf

    def _finish(self, parts: list[Any]) -> float | None:
        allowed = self._standstills.allowed(sites_of(parts[0]))
        finishes = (self._queues[cluster].finish(part) for cluster in allowed for part in parts)
        return max(filter(None, finishes), default=None)


def _running(site: Row, others: Hold) -> Hold:
    waiting = f"{site['tasks_queued']:,}" if site["tasks_queued"] else "none"
    why = f"; {others.detail}" if others.reason in _WORTH_ADDING else ""
    return Hold(
        "running", f"{counted(site['tasks_running'], 'task')} running, {waiting} waiting{why}"
    )


def _for_parents(connection: Connection, job: Row, now: float) -> Hold | None:
    if job["finished_at"] or not job["waiting_for"]:
        return None
    first = pipelines.relatives(connection, job["id"])["parents"][0]
    others = f" and {job['waiting_for'] - 1:,} more" if job["waiting_for"] > 1 else ""
    hindrances = obstacles(connection, [(job["id"], job["id"])], now)
    awaited = f"it waits for job {first['id']} ({first['name']}){others}"
    return Hold("waiting", "; ".join([awaited, *hindrances]))


def _lateness(site: Row, job: Row) -> float:
    """A site that only has running tasks is not in the order; it ends by the job's forecast."""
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
