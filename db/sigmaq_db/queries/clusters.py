"""Clusters' load, and what their machines have been doing."""

from collections import Counter

from sqlalchemy import Connection, case, func, select, text

from sigmaq_db import audit, topology
from sigmaq_db.joins import TASK_ATTEMPT
from sigmaq_db.models import Attempt, Cluster, Job, PrunedBatch, Subjob, Task
from sigmaq_db.plans import PlanRecord, Upcoming
from sigmaq_db.reading import IDS, Row, rows, rows_for
from sigmaq_db.sites import RAN_AT, with_machines

_STATUS = text("SELECT * FROM cluster_status ORDER BY cluster")
_MOVABLE = Subjob.cluster.is_(None).label("movable")
_SPANS = (
    select(Subjob.job_id, RAN_AT, Attempt.machine, Attempt.other_machines, Attempt.state)
    .add_columns(_MOVABLE, Attempt.started_at.label("start"), Attempt.finished_at.label("end"))
    .join_from(Attempt, Subjob)
)
_DURATION = case((Task.duration < 1e-200, 0.0), else_=Task.duration)  # PostgreSQL refuses underflow
_RUNNING = (
    _SPANS.add_columns((Attempt.started_at + _DURATION / Attempt.speed).label("expected_end"))
    .outerjoin(Task, TASK_ATTEMPT)
    .where(Attempt.finished_at.is_(None))
)
_QUEUED = select(Subjob.id, Subjob.job_id, Subjob.tasks_queued, _MOVABLE).where(Subjob.id.in_(IDS))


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
    upcoming = [
        (cluster, Upcoming(*task))
        for cluster, detail in plan.detail.items()
        for task in detail.get("tasks", ())  # a plan from before an upgrade has none
    ]
    found = rows_for(connection, _QUEUED, {task.subjob for _, task in upcoming})
    subjobs = {subjob.id: subjob for subjob in found}
    return [
        {
            "job_id": subjob.job_id,
            "cluster": cluster,
            "machine": task.machines[0],
            "machines": task.machines,
            "movable": subjob.movable,
            "state": "planned",
            "start": task.start,
            "end": task.end,
        }
        for cluster, task in upcoming
        if (subjob := subjobs.get(task.subjob)) and subjob.tasks_queued >= task.queued
    ]


def jobs_by_state(connection: Connection) -> dict[str, int]:
    """Count the jobs in each state, leaving out those that are being pruned.

    Those are counted apart and subtracted, as a join with `batches` would slow each call.
    """
    counts = select(Job.state, func.count()).group_by(Job.state)
    going = counts.where(Job.batch_id.in_(select(PrunedBatch.id)))
    stored, pruned = (Counter(dict(connection.execute(each).all())) for each in (counts, going))
    return dict(stored - pruned)
