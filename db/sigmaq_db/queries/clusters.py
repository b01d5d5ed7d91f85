"""Clusters' load, and what their machines have been doing."""

from sqlalchemy import Connection, bindparam, case, func, select, text

from sigmaq_db import audit, topology
from sigmaq_db.models import Attempt, Cluster, Job, Subjob, Task
from sigmaq_db.plans import PlanRecord
from sigmaq_db.queries.jobs import Row, rows
from sigmaq_db.sites import RAN_AT, allowed_at, with_machines

_STATUS = text("SELECT * FROM cluster_status ORDER BY cluster")
_SPANS = (
    select(Subjob.job_id, RAN_AT, Attempt.machine, Attempt.other_machines, Attempt.state)
    .add_columns(Subjob.cluster.is_(None).label("movable"))
    .add_columns(Attempt.started_at.label("start"), Attempt.finished_at.label("end"))
    .join_from(Attempt, Subjob)
)
_DURATION = case((Task.duration < 1e-200, 0.0), else_=Task.duration)  # PostgreSQL refuses underflow
_RUNNING = (
    _SPANS.add_columns((Attempt.started_at + _DURATION / Attempt.speed).label("expected_end"))
    .outerjoin(Task, (Task.subjob_id == Attempt.subjob_id) & (Task.number == Attempt.task))
    .where(Attempt.finished_at.is_(None))
)
_QUEUED = (
    select(Subjob.job_id, func.sum(Subjob.tasks_queued))
    .where(Subjob.job_id.in_(bindparam("jobs", expanding=True)), Subjob.tasks_queued > 0)
    .where(allowed_at(bindparam("cluster")))
    .group_by(Subjob.job_id)
)


def clusters(connection: Connection) -> list[Row]:
    stored = {row.name: row for row in connection.execute(select(Cluster.__table__))}
    workers = topology.workers(connection)
    drains = audit.drains(connection)
    found = []
    for status in rows(connection, _STATUS):
        name = status.pop("cluster")
        group = [worker for worker in workers if worker.cluster == name]
        online = sorted(machine for worker in group for machine in worker.machines.items())
        speeds = [speed for _, speed in online] or stored[name].speeds
        listed = [
            worker._asdict()
            | {"machines": list(worker.machines), "speeds": list(worker.machines.values())}
            for worker in group
        ]
        status["memory_busy"] = status.pop("memory_busy_mib")
        status["declared_hosts"] = stored[name].hosts or []
        if drain := drains.get(name):
            status |= {"drained_by": drain.changed_by, "drained_at": drain.changed_at}
        found.append({"name": name, **status, "speeds": speeds, "workers": listed})
    return found


def recent_spans(connection: Connection, since: float, limit: int) -> tuple[list[Row], bool]:
    """Running attempts and the latest that ended after `since`; and whether any were left out."""
    running = rows(connection, _RUNNING)
    latest = _SPANS.where(Attempt.finished_at > since).order_by(Attempt.finished_at.desc())
    ended = rows(connection, latest.limit(limit + 1))
    return list(map(with_machines, running + ended[:limit])), len(ended) > limit


def planned_spans(connection: Connection, plan: PlanRecord) -> list[Row]:
    """The plan's first tasks, less those that have started since."""
    spans = []
    for cluster, detail in plan.detail.items():
        upcoming = detail["upcoming"]
        scope = {"cluster": cluster, "jobs": list({job for job, *_ in upcoming})}
        queued = dict(connection.execute(_QUEUED, scope).all()) if upcoming else {}
        planned = dict(zip(detail["jobs"], detail["queued"], strict=True))
        started = {job: planned[job] - queued[job] for job in queued}
        for job, machine, start, end, *others in upcoming:
            if started.get(job, 0) > 0:
                started[job] -= 1
            elif job in queued:
                place = {
                    "job_id": job,
                    "cluster": cluster,
                    "machine": machine,
                    "machines": [machine, *others],
                }
                spans.append(place | {"state": "planned", "start": start, "end": end})
    return spans


def jobs_by_state(connection: Connection) -> dict[str, int]:
    return dict(connection.execute(select(Job.state, func.count()).group_by(Job.state)).all())
