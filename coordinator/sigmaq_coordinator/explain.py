"""Why a job waits, and when it will finish."""

import math
import shlex
from typing import Any

from sigmaq.text.seconds import spell_seconds
from sigmaq.text.wording import counted
from sigmaq_db import plans
from sigmaq_db.database import Connection
from sigmaq_db.queries import clusters, jobs
from sigmaq_db.queries.jobs import Row

_NAMED_AHEAD = 3
_STALLED = ("no_workers", "draining")


def explain(connection: Connection, job_id: int, now: float) -> Row:
    job, plan = jobs.job(connection, job_id), plans.latest_plan(connection)
    status = {cluster["name"]: cluster for cluster in clusters.clusters(connection)}
    sites = []
    for subjob in job["subjobs"]:
        detail = plan.detail.get(subjob["cluster"], {}) if plan else {}
        site = subjob | _place(connection, job_id, subjob, detail)
        site["reason"], site["detail"] = _reason(
            site,
            status[subjob["cluster"]],
            wait=job["submitted_at"] + subjob["release"] - now,
            capped=job_id in detail.get("capped", ()),
            failed_before=jobs.awaits_retry(connection, subjob["id"]),
        )
        if site["reason"] in _STALLED:
            site["predicted_finish_at"] = None
        sites.append(site)
    unfinished = [site for site in sites if site["reason"] != "done" and not job["finished_at"]]
    slowest = max(unfinished, key=lambda site: _lateness(site, job), default=None)
    return {
        "job": job,
        "sites": sites,
        "bottleneck": slowest and slowest["cluster"],
        "predicted_finish_at": job["predicted_finish_at"],
        "summary": f"{slowest['cluster']}: {slowest['detail']}" if slowest else _outcome(job),
    }


def obstacles(connection: Connection, ids: jobs.Ranges) -> list[str]:
    stalled = jobs.stalled_clusters(connection, ids)
    return [f"{each['name']}: {_why_stalled(each['name'], each['online'])}" for each in stalled]


def _why_stalled(cluster: str, online: bool) -> str:
    name = shlex.quote(cluster)
    if online:
        return f"the cluster is drained; `sigmaq resume {name}` starts tasks again"
    start = f"sigmaq worker --redis URL --cluster {name} --machines N"
    local = f"sigmaq up --cluster {name}=N"
    return f"the cluster has no workers; start one with `{start}`, or on one machine `{local}`"


def _place(connection: Connection, job_id: int, subjob: Row, detail: dict[str, Any]) -> Row:
    planned = detail.get("jobs", [])
    order = jobs.still_queued(connection, subjob["cluster"], planned)
    if job_id not in order:
        return {
            "position": None,
            "order_length": len(order),
            "ahead": [],
            "predicted_finish_at": None,
        }
    ahead = list(order.items())[: list(order).index(job_id)]
    finish = detail["finish"][planned.index(job_id)]
    return {
        "position": len(ahead) + 1,
        "order_length": len(order),
        "ahead": [{"id": id, "name": name} for id, name in ahead[:_NAMED_AHEAD]],
        "predicted_finish_at": finish if finish and finish < plans.LAST_DATE else None,
    }


def _reason(
    site: Row, cluster: Row, wait: float, capped: bool, failed_before: bool
) -> tuple[str, str]:
    name, running, queued = cluster["name"], site["tasks_running"], site["tasks_queued"]
    busy, online = cluster["machines_busy"], cluster["machines_online"]
    if not (queued or running):
        return "done", "nothing is left to run"
    if not queued:
        return "running", f"{counted(running, 'task')} running, none waiting"
    if not online:
        return "no_workers", _why_stalled(name, online=False)
    if cluster["draining"]:
        return "draining", _why_stalled(name, online=True)
    if wait > 0:
        return "not_released", f"it is released in {spell_seconds(wait)}"
    if running:
        return "running", f"{counted(running, 'task')} running, {queued:,} waiting"
    if failed_before:
        return "retrying", "a task is waiting for its next attempt"
    if capped and busy < online:
        return "reserved", "its tasks are long, and the idle machines are kept for short jobs"
    if site["position"] is None:
        return "queued", "it is waiting for the next plan"
    ahead = f"{counted(site['position'] - 1, 'job')} ahead of it" if site["ahead"] else "it is next"
    return "queued", f"{ahead}, and {busy:,} of {counted(online, 'machine')} busy"


def _lateness(site: Row, job: Row) -> float:
    """A site that only has running tasks is not in the order; it ends by the job's forecast."""
    if site["reason"] in _STALLED:
        return math.inf
    return site["predicted_finish_at"] or (job["predicted_finish_at"] or 0.0) - 0.001


def _outcome(job: Row) -> str:
    ended = {"succeeded": "the job succeeded", "cancelled": "the job was cancelled"}
    return ended.get(job["state"]) or f"the job failed: {job['error']}"
