"""What workers are running, and which of their attempts have failed."""

from collections import defaultdict
from typing import Any, NamedTuple

from sqlalchemy import Connection, case, func, select, text

from sigmaq.model.subjob import Sites
from sigmaq_db.joins import TASK_ACTION
from sigmaq_db.models import Action, Attempt, Batch, Cluster, Job, Machine, Subjob, Task, Worker
from sigmaq_db.sites import RAN_AT, sites_of

_SAMPLED_ACTIONS = 20
_RUNNING = Attempt.finished_at.is_(None)
# The condition is written as in its partial index, or SQLite would not use the index.
_FAILED = text("attempts.state = 'failed'")


class MachineCounts(NamedTuple):
    cluster: str
    draining: bool
    online: int
    usable: int
    mortal: int  # This counts the machines of workers that have a lifetime.


class Size(NamedTuple):
    cluster: str
    name: str
    machines: int
    memory: int | None
    gpus: int
    ends_at: float | None
    speed: float  # of its fastest machine


class Activity(NamedTuple):
    machines_busy: int = 0
    memory_busy: int = 0
    gpus_busy: int = 0
    recent_failures: int = 0
    last_error: str | None = None
    last_failed_at: float | None = None


def machine_counts(connection: Connection, protocols: range) -> list[MachineCounts]:
    """Count each cluster's machines. One is usable if its worker speaks one of the protocols."""
    usable = func.count(case((Worker.protocol.in_(protocols), 1)))
    query = (
        select(Cluster.name, Cluster.draining, func.count(Machine.number), usable)
        .add_columns(func.count(Worker.ends_at))
        .outerjoin(Machine, Machine.cluster == Cluster.name)
        .outerjoin(Worker, Worker.id == Machine.worker_id)
        .group_by(Cluster.name)
    )
    return [MachineCounts(*row) for row in connection.execute(query)]


def sizes(connection: Connection, protocols: range) -> list[Size]:
    """Return the resources of each worker that speaks one of the protocols."""
    query = (
        select(Worker.cluster, Worker.name, func.count(), Worker.memory, Worker.gpus)
        .add_columns(Worker.ends_at, func.max(Machine.speed))
        .join_from(Worker, Machine)
        .where(Worker.protocol.in_(protocols))
        .group_by(Worker.id)
        .order_by(Worker.name)
    )
    return [Size(*row) for row in connection.execute(query)]


def activity(connection: Connection, since: float) -> defaultdict[str, Activity]:
    """Return by worker id what its running tasks hold, and its failures after `since`."""
    found = defaultdict[str, Activity](Activity)
    held = func.sum(Subjob.cpus), func.sum(Subjob.memory), func.sum(Subjob.gpus)
    busy = select(Attempt.worker_id, *held).join_from(Attempt, Subjob).where(_RUNNING)
    for worker, cpus, memory, gpus in connection.execute(busy.group_by(Attempt.worker_id)):
        found[worker] = Activity(int(cpus), int(memory), int(gpus))
    failed = _FAILED, Attempt.worker_id == Worker.id, Attempt.finished_at > since
    latest = select(Attempt.error).where(*failed).order_by(Attempt.finished_at.desc()).limit(1)
    failures = select(
        Worker.id,
        select(func.count()).select_from(Attempt).where(*failed).scalar_subquery(),
        latest.scalar_subquery(),
        select(func.max(Attempt.finished_at)).where(*failed).scalar_subquery(),
    )
    for worker, count, error, at in connection.execute(failures):
        found[worker] = found[worker]._replace(
            recent_failures=count, last_error=error, last_failed_at=at
        )
    return found


def unstarted(connection: Connection, subjob: int) -> dict[str, str | None]:
    """By worker: why it passed one of the subjob's tasks on to others."""
    query = (
        select(Attempt.worker_id, func.max(Attempt.error))
        .where(Attempt.subjob_id == subjob, Attempt.state == "failed", ~Attempt.charged)
        .group_by(Attempt.worker_id)
    )
    return dict(connection.execute(query).all())


def waiting_actions(connection: Connection, subjob: int) -> list[str]:
    """Return the actions, as JSON, of a few of the subjob's pending tasks."""
    query = (
        select(func.coalesce(Action.spec, "{}"))
        .outerjoin_from(Task, Action, TASK_ACTION)
        .where(Task.subjob_id == subjob, Task.state == "pending")
    )
    return list(connection.scalars(query.limit(_SAMPLED_ACTIONS)))


def running_jobs(connection: Connection) -> list[tuple[str, int, int]]:
    """The cluster, job and number of machines of each running attempt."""
    query = select(RAN_AT, Subjob.job_id, Subjob.cpus).join_from(Attempt, Subjob).where(_RUNNING)
    return [(cluster, job, cpus) for cluster, job, cpus in connection.execute(query)]


def queued_children(connection: Connection) -> list[tuple[int, Sites]]:
    """Each running job, with the sites of any waiting work that its tasks submitted."""
    running = select(Subjob.job_id).join_from(Attempt, Subjob).where(_RUNNING).correlate(None)
    query = (
        select(Batch.from_job, Subjob.cluster, Subjob.any_of)
        .join_from(Batch, Job)
        .join(Subjob)
        .where(Batch.from_job.in_(running), Subjob.tasks_queued > 0)
    )
    return [(row.from_job, sites_of(row)) for row in connection.execute(query.distinct())]


def running_by_kind(connection: Connection) -> list[Any]:
    """By `cluster`: how many of its running tasks are `movable`, and how many `wide`."""
    wide = Subjob.cpus + Subjob.memory + Subjob.gpus > 1
    query = (
        select(RAN_AT, func.count(case((Subjob.cluster.is_(None), 1))).label("movable"))
        .add_columns(func.count(case((wide, 1))).label("wide"))
        .join_from(Attempt, Subjob)
        .where(_RUNNING)
        .group_by(RAN_AT.element)
    )
    return list(connection.execute(query))
