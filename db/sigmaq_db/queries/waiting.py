"""What queued tasks ask for."""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from sqlalchemy import Connection, bindparam, case, exists, func, select, text

from sigmaq.model.shapes import Shape
from sigmaq.model.subjob import Sites
from sigmaq_db.bulk import chunks
from sigmaq_db.models import HAS_TASKS_LEFT, WIDE_AND_QUEUED, Batch, Dependency, Job, Subjob
from sigmaq_db.pipelines import graph
from sigmaq_db.reading import IDS, RANGES_AT_ONCE, Ranges, among, rows_for
from sigmaq_db.sites import allowed_at, shape_of, sites_of

_TRACED_LEVELS = 100
_UNSETTLED_PARENTS = (
    select(Dependency.job_id, Dependency.parent_id)
    .join(Job, Job.id == Dependency.parent_id)
    .where(Dependency.job_id.in_(IDS), Job.settled_at.is_(None))
)
_DEMAND = (Subjob.cluster, Subjob.any_of, Subjob.cpus, Subjob.memory, Subjob.gpus)
_MEAN = case((Subjob.work_queued > 1, Subjob.work_queued / Subjob.tasks_queued), else_=0.0)
_DEMANDS = (
    select(*_DEMAND, func.max(_MEAN).label("seconds"))
    .where(Subjob.tasks_queued > 0)
    .group_by(*_DEMAND)
)
_ANY_WIDE = select(exists().select_from(Subjob).where(text(WIDE_AND_QUEUED)))
_READY = (
    select(Subjob.id)
    .join_from(Subjob, Job)
    .join(Batch)
    .where(Job.finished_at.is_(None), Job.waiting_for == 0)
    .where(Batch.submitted_at + Subjob.release <= bindparam("now"))
)
_READY_WORK = (
    _READY.with_only_columns(*_DEMAND, func.sum(Subjob.tasks_queued).label("tasks"))
    .add_columns(func.sum(Subjob.work_queued).label("seconds"))
    .where(text(HAS_TASKS_LEFT), Subjob.tasks_queued > 0)
    .group_by(*_DEMAND)
)
_READY_AND_WIDE = _READY.add_columns(Subjob.job_id, *_DEMAND).where(
    text(WIDE_AND_QUEUED), allowed_at(bindparam("cluster"))
)
_BACKLOG_SIZE = select(func.count(), func.coalesce(func.sum(Subjob.tasks_queued), 0)).where(
    text(HAS_TASKS_LEFT)
)


class BacklogSize(NamedTuple):
    subjobs: int
    tasks: int


class Demand(NamedTuple):
    """Where some queued tasks may run, and what each of them holds."""

    sites: Sites
    shape: Shape
    seconds: float = 0.0  # some of the tasks have a stated duration of at least this


class Ready(NamedTuple):
    demand: Demand
    tasks: int
    seconds: float  # their stated durations


class Wide(NamedTuple):
    subjob: int
    job: int
    shape: Shape


def backlog_size(connection: Connection) -> BacklogSize:
    return BacklogSize(*map(int, connection.execute(_BACKLOG_SIZE).one()))


def any_wide(connection: Connection) -> bool:
    return bool(connection.scalar(_ANY_WIDE))


def demands(connection: Connection, ids: Ranges) -> Collection[Demand]:
    """Return what the queued tasks of these jobs, and of their unsettled ancestors, ask for.

    Ancestors are followed for at most `_TRACED_LEVELS` levels.
    """
    found = set()
    for some in chunks(ids, RANGES_AT_ONCE):
        waiting = select(Job.id).where(among(Job.id, some), Job.waiting_for > 0)
        starts = connection.scalars(waiting.where(Job.finished_at.is_(None))).all()
        ancestors = graph.walk(connection, _UNSETTLED_PARENTS, starts, _TRACED_LEVELS)
        above = rows_for(connection, _DEMANDS.where(Subjob.job_id.in_(IDS)), ancestors)
        own = connection.execute(_DEMANDS.where(among(Subjob.job_id, some))).all()
        found |= {demand_of(row)._replace(seconds=row.seconds) for row in [*own, *above]}
    return found


def ready_work(connection: Connection, now: float) -> Iterator[Ready]:
    """The queued tasks that are released, and wait for no parent."""
    for row in connection.execute(_READY_WORK, {"now": now}):
        yield Ready(demand_of(row), int(row.tasks), row.seconds)


def ready_and_wide(connection: Connection, cluster: str, now: float) -> list[Wide]:
    found = connection.execute(_READY_AND_WIDE, {"cluster": cluster, "now": now})
    return [Wide(row.id, row.job_id, shape_of(row)) for row in found]


def demand_of(subjob: Any) -> Demand:
    return Demand(sites_of(subjob), shape_of(subjob))
