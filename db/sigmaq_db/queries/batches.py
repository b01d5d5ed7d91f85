"""Submissions and their objectives."""

from collections.abc import Iterator

from sqlalchemy import Connection, bindparam, column, func, select, table, tuple_

from sigmaq.errors import NotFoundError
from sigmaq_db.database import Database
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
_PLACEMENTS_AT_ONCE = 5000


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


def placements(database: Database, batch_id: int) -> Iterator[list[Row]]:
    """Return where and when each task succeeded, in seconds from the batch's submission.

    The rows are read lazily, a piece at a time, and no connection is held between pieces.
    """
    subjobs = select(func.min(Subjob.id), func.max(Subjob.id)).join(Job)
    with database.read() as connection:
        origin = _submitted_at(connection, batch_id)
        first, last = connection.execute(subjobs.where(Job.batch_id == batch_id)).one()
    start, end = Attempt.started_at - origin, Attempt.finished_at - origin
    # A batch's subjobs have consecutive ids, so the attempts' own key leads through them.
    query = (
        select(Job.name.label("job"), Subjob.position.label("subjob"), RAN_AT, Attempt.task)
        .add_columns(Attempt.machine, Attempt.other_machines, Attempt.subjob_id)
        .add_columns(start.label("start"), end.label("end"))
        .join_from(Attempt, Subjob)
        .join(Job)
        .where(Attempt.subjob_id <= last, Attempt.state == "succeeded")
        .order_by(Attempt.subjob_id, Attempt.task)
        .limit(_PLACEMENTS_AT_ONCE)
    )

    def pieces(after: tuple[int, int]) -> Iterator[list[Row]]:
        while True:
            with database.read() as connection:
                # This raises if the batch has been pruned meanwhile.
                _submitted_at(connection, batch_id)
                piece = rows(
                    connection, query.where(tuple_(Attempt.subjob_id, Attempt.task) > after)
                )
            for row in piece:
                after = row.pop("subjob_id"), row["task"]
            yield list(map(with_machines, piece))
            if len(piece) < _PLACEMENTS_AT_ONCE:
                return

    return pieces((first, -1))


def _submitted_at(connection: Connection, batch_id: int) -> float:
    at = connection.scalar(select(Batch.submitted_at).where(Batch.id == batch_id))
    if at is None:
        raise NotFoundError(f"there is no batch {batch_id}")
    return at
