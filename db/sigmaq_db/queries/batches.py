"""Submissions and their objectives."""

from sqlalchemy import Connection, bindparam, column, func, select, table

from sigmaq.errors import NotFoundError
from sigmaq_db.models import Attempt, Batch, Job, Subjob
from sigmaq_db.queries.pipelines import has_dependencies
from sigmaq_db.reading import Row, rows
from sigmaq_db.sites import RAN_AT, with_machines

# The API reads the public view, so that the two cannot disagree.
_FIGURES = [
    "jobs",
    "jobs_done",
    "jobs_failed",
    "jobs_cancelled",
    "weighted_flow",
    "weighted_lateness",
]
_VIEW = table("batch_objective", *map(column, ["batch_id", "weighted_completion", *_FIGURES]))
_OBJECTIVE = select(
    *(_VIEW.c[name] for name in _FIGURES), _VIEW.c.weighted_completion.label("objective")
).where(_VIEW.c.batch_id == bindparam("batch"))
_TASKS = [
    func.sum(each).label(each.key) for each in (Job.tasks_total, Job.tasks_done, Job.tasks_failed)
]
_BATCH = select(Batch.__table__, *_TASKS).join(Job).where(Batch.id == bindparam("batch"))
_BATCH = _BATCH.group_by(Batch.id)


def batch(connection: Connection, batch_id: int) -> Row:
    if not (found := rows(connection, _BATCH, batch=batch_id)):
        raise NotFoundError(f"there is no batch {batch_id}")
    figures = rows(connection, _OBJECTIVE, batch=batch_id)[0]
    ended = figures["jobs_done"] + figures["jobs_failed"] + figures["jobs_cancelled"]
    flags = {
        "done": ended == figures["jobs"],
        "has_dependencies": has_dependencies(connection, batch_id),
    }
    return found[0] | figures | flags


def recent_batches(connection: Connection, limit: int) -> list[Row]:
    ids = connection.scalars(select(Batch.id).order_by(Batch.id.desc()).limit(limit)).all()
    return [batch(connection, batch_id) for batch_id in ids]


def placements(connection: Connection, batch_id: int) -> list[Row]:
    """Where and when each of a batch's tasks succeeded, in seconds from its submission."""
    origin = batch(connection, batch_id)["submitted_at"]
    start, end = Attempt.started_at - origin, Attempt.finished_at - origin
    query = (
        select(Job.name.label("job"), Subjob.position.label("subjob"), RAN_AT, Attempt.task)
        .add_columns(
            Attempt.machine, Attempt.other_machines, start.label("start"), end.label("end")
        )
        .join_from(Attempt, Subjob)
        .join(Job)
        .where(Job.batch_id == batch_id, Attempt.state == "succeeded")
    )
    return list(map(with_machines, rows(connection, query)))
