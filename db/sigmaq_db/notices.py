"""How the API tells the planning coordinator of a change, wherever that coordinator runs."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

from sqlalchemy import Connection, delete, func, insert, literal, select

from sigmaq_db import models
from sigmaq_db.bulk import chunks, run_many
from sigmaq_db.reading import IDS

Kind = Literal["batch", "job", "clusters"]

_PENDING = select(models.Notice.__table__).order_by(models.Notice.id)
_OF_JOBS = select(models.Notice.id, models.Notice.subject).where(models.Notice.kind == "job")
_FIRST_OF_A_JOB = _OF_JOBS.with_only_columns(func.min(models.Notice.id)).correlate(None)
_OUTLINE = _PENDING.where(
    (models.Notice.kind != "job") | (models.Notice.id == _FIRST_OF_A_JOB.scalar_subquery())
)
_POST_FOR_JOBS = insert(models.Notice).from_select(
    ["kind", "subject"], select(literal("job"), models.Job.id).where(models.Job.id.in_(IDS))
)
_CLEAR = delete(models.Notice).where(models.Notice.id.in_(IDS))


class Notice(NamedTuple):
    id: int
    kind: Kind
    subject: int


def post(connection: Connection, kind: Kind, subject: int | None) -> None:
    run_many(connection, "INSERT INTO notices (kind, subject) VALUES (?, ?)", [(kind, subject)])


def post_for_jobs(connection: Connection, jobs: Iterable[int]) -> None:
    """Post a `job` notice for each of any number of jobs, in few statements."""
    for some in chunks(jobs):
        connection.execute(_POST_FOR_JOBS, {"ids": some})


def pending(connection: Connection) -> list[Notice]:
    return [Notice(*row) for row in connection.execute(_PENDING)]


def outline(connection: Connection) -> list[Notice]:
    """The pending notices, with only the first of kind `job`, as there may be very many."""
    return [Notice(*row) for row in connection.execute(_OUTLINE)]


def changed_jobs(connection: Connection) -> dict[int, int]:
    """The job of each pending notice of kind `job`, by the notice's id."""
    return {id: job for id, job in connection.execute(_OF_JOBS).all() if job is not None}


def clear(connection: Connection, ids: Iterable[int]) -> None:
    for some in chunks(ids):
        connection.execute(_CLEAR, {"ids": some})
