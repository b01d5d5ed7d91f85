"""Why a job waits, and when it will finish."""

import math
from itertools import takewhile
from typing import Any

from sigmaq.text.seconds import spell_seconds
from sigmaq.text.wording import counted
from sigmaq_coordinator.explain.clusters import Hold, obstacles, standstills
from sigmaq_coordinator.explain.workers import clusters_with_workers, why_unfit
from sigmaq_db import audit, plans
from sigmaq_db.database import Connection
from sigmaq_db.queries import jobs, pipelines, subjobs
from sigmaq_db.queries.jobs import Row

_NAMED_AHEAD = 3
_STALLED = ("not_ready", "no_workers", "draining", "needs_upgrade", "deadlock")


def explain(connection: Connection, job_id: int, now: float, trouble: str | None) -> Row:
    """`trouble` is why the coordinator is not ready, if it is not."""
    job, plan = jobs.job(connection, job_id), plans.latest_plan(connection)
    status = {cluster["name"]: cluster for cluster in clusters_with_workers(connection, now)}
    stalled = standstills(connection)
    for_parents = _for_parents(connection, job)
    sites = []
    for parts in subjobs.parts(connection, job_id):
        subjob = subjobs.describe(parts) | {"id": parts[0].id}
        cluster = subjob["cluster"]
        detail = plan.detail.get(cluster, {}) if plan else {}
        site = subjob | _place(connection, job_id, subjob, detail)
        hold = _hold(
            connection,
            site,
            status[cluster],
            standstill=for_parents or stalled.get(cluster),
            wait=job["submitted_at"] + subjob["release"] - now,
            capped=job_id in detail.get("capped", ()),
        )
        if trouble and hold.reason != "done":
            hold = Hold("not_ready", f"the coordinator is not ready: {trouble}")
        if hold.reason in _STALLED or (for_parents and job["predicted_finish_at"] is None):
            site["predicted_finish_at"] = None
        sites.append(site | hold._asdict())
    unfinished = [site for site in sites if site["reason"] != "done" and not job["finished_at"]]
    slowest = max(unfinished, key=lambda site: _lateness(site, job), default=None)
    return {
        "job": job,
        "sites": sites,
        "bottleneck": slowest and slowest["cluster"],
        "predicted_finish_at": job["predicted_finish_at"],
        "summary": _summary(connection, job, slowest),
    }


def _for_parents(connection: Connection, job: Row) -> Hold | None:
    if job["finished_at"] or not job["waiting_for"]:
        return None
    first = pipelines.relatives(connection, job["id"])["parents"][0]
    others = f" and {job['waiting_for'] - 1:,} more" if job["waiting_for"] > 1 else ""
    hindrances = obstacles(connection, [(job["id"], job["id"])])
    awaited = f"it waits for job {first['id']} ({first['name']}){others}"
    return Hold("waiting", "; ".join([awaited, *hindrances]))


def _place(connection: Connection, job_id: int, subjob: Row, detail: dict[str, Any]) -> Row:
    planned = detail.get("jobs", [])
    order = jobs.still_queued(connection, subjob["cluster"], planned)
    ahead = list(takewhile(lambda other: other != job_id, order)) if job_id in order else None
    # A job that waits for its parents has no place yet, but it has a forecast.
    is_planned = subjob["tasks_queued"] and job_id in planned
    finish = detail["finish"][planned.index(job_id)] if is_planned else None
    return {
        "position": None if ahead is None else len(ahead) + 1,
        "order_length": len(order),
        "ahead": [{"id": id, "name": order[id]} for id in (ahead or [])[:_NAMED_AHEAD]],
        "predicted_finish_at": finish if finish and finish < plans.LAST_DATE else None,
    }


def _hold(
    connection: Connection,
    site: Row,
    cluster: Row,
    standstill: Hold | None,
    wait: float,
    capped: bool,
) -> Hold:
    running, queued = site["tasks_running"], site["tasks_queued"]
    busy, online = cluster["machines_busy"], cluster["machines_online"]
    if not (queued or running):
        return Hold("done", "nothing is left to run")
    if standstill and (queued or standstill.reason == "deadlock"):
        return standstill
    if not queued:
        return Hold("running", f"{counted(running, 'task')} running, none waiting")
    if wait > 0:
        return Hold("not_released", f"it is released in {spell_seconds(wait)}")
    if running:
        return Hold("running", f"{counted(running, 'task')} running, {queued:,} waiting")
    if why := why_unfit(connection, cluster, site["id"]):
        return Hold("unfit", why)
    if jobs.awaits_retry(connection, site["id"]):
        return Hold("retrying", "a task is waiting for its next attempt")
    if capped and busy < online:
        return Hold("reserved", "its tasks are long, and the idle machines are kept for short jobs")
    if site["position"] is None:
        return Hold("queued", "it is waiting for the next plan")
    ahead = f"{counted(site['position'] - 1, 'job')} ahead of it" if site["ahead"] else "it is next"
    return Hold("queued", f"{ahead}, and {busy:,} of {counted(online, 'machine')} busy")


def _lateness(site: Row, job: Row) -> float:
    """A site that only has running tasks is not in the order; it ends by the job's forecast."""
    if site["reason"] in _STALLED:
        return math.inf
    return site["predicted_finish_at"] or (job["predicted_finish_at"] or 0.0) - 0.001


def _summary(connection: Connection, job: Row, slowest: Row | None) -> str:
    if slowest:
        site = "" if slowest["reason"] == "waiting" else f"{slowest['cluster']}: "
        return f"{site}{slowest['detail']}"
    if job["cancelled_by"]:
        return f"the job was cancelled, because {job['error']}"
    for change in audit.of_job(connection, job["id"]):
        if change["action"] == "cancel":
            return f"the job was cancelled by {change['changed_by']}"
    ended = {"succeeded": "the job succeeded", "cancelled": "the job was cancelled"}
    return ended.get(job["state"]) or f"the job failed: {job['error']}"
