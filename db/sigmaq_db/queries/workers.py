"""What workers are running, and what they have failed to."""

from collections import defaultdict
from typing import NamedTuple

from sqlalchemy import Connection, and_, case, func, select, text

from sigmaq_db.models import Action, Attempt, Batch, Cluster, Job, Machine, Subjob, Task, Worker
from sigmaq_db.sites import RAN_AT, allowed_at

_SAMPLED_ACTIONS = 20
_RUNNING = Attempt.finished_at.is_(None)
_FAILED = text("attempts.state = 'failed'")  # as written in its index, or SQLite would not use that


class Capacity(NamedTuple):
    cluster: str
    draining: bool
    online: int
    usable: int


class Activity(NamedTuple):
    machines_busy: int = 0
    memory_busy: int = 0
    gpus_busy: int = 0
    recent_failures: int = 0
    last_error: str | None = None
    last_failed_at: float | None = None


def capacity(connection: Connection, protocol: int) -> list[Capacity]:
    """Machines are usable if their worker speaks the protocol."""
    usable = func.count(case((Worker.protocol == protocol, 1)))
    query = (
        select(Cluster.name, Cluster.draining, func.count(Machine.number), usable)
        .outerjoin(Machine, Machine.cluster == Cluster.name)
        .outerjoin(Worker, Worker.id == Machine.worker_id)
        .group_by(Cluster.name)
    )
    return [Capacity(*row) for row in connection.execute(query)]


def activity(connection: Connection, since: float) -> defaultdict[str, Activity]:
    """By worker, with its failures after `since`."""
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
    """Those of a few of the subjob's pending tasks."""
    its_action = and_(Action.subjob_id == Task.subjob_id, Action.number == Task.action)
    query = (
        select(func.coalesce(Action.spec, "{}"))
        .outerjoin_from(Task, Action, its_action)
        .where(Task.subjob_id == subjob, Task.state == "pending")
    )
    return list(connection.scalars(query.limit(_SAMPLED_ACTIONS)))


def running_jobs(connection: Connection) -> list[tuple[str, int]]:
    """The cluster and job of each running attempt."""
    query = select(RAN_AT, Subjob.job_id).join_from(Attempt, Subjob).where(_RUNNING)
    return [(cluster, job) for cluster, job in connection.execute(query)]


def queued_children(connection: Connection) -> list[tuple[int, str]]:
    """Each running job, with each cluster at which work that its tasks submitted is waiting."""
    running = select(Subjob.job_id).join_from(Attempt, Subjob).where(_RUNNING).correlate(None)
    query = (
        select(Batch.from_job, Cluster.name)
        .join_from(Batch, Job)
        .join(Subjob)
        .join(Cluster, allowed_at(Cluster.name))
        .where(Batch.from_job.in_(running), Subjob.tasks_queued > 0)
    )
    return [(job or 0, cluster) for job, cluster in connection.execute(query.distinct())]
