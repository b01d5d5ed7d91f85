"""Deleting pruned batches' rows in small transactions, which block nobody and fit a full disk.

`pruned_batches` and `pruned_jobs` say what is left, so the work can stop at any point and be taken
up again. A job's own row goes before its tasks and results, so nobody finds a job that lacks some.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import groupby
from typing import Any

from sqlalchemy import Connection, delete, exists, select, tuple_

from sigmaq_db import audit, disk, models, parcels, stored_bytes
from sigmaq_db.bulk import chunks, insert_rows
from sigmaq_db.database import Database
from sigmaq_db.models import Base, Job, PrunedBatch, PrunedJob, Subjob

_Tables = dict[type[Base], int]

_JOBS_AT_ONCE = 1000
# Each table, with how many of its rows one transaction deletes. A piece takes some tens of
# milliseconds and changes under 1 MiB of pages, so tables whose rows can be large get fewer.
_OF_A_JOB: _Tables = {
    models.Dependency: 2000,
    models.JobParcel: 200,
    models.InputWait: 2000,
    models.ResultList: 200,
    models.ResultPiece: 2000,
    models.Forecast: 2000,
}
_OF_A_SUBJOB: _Tables = {
    models.Output: 64,
    models.Attempt: 1000,
    models.Task: 10_000,
    models.Action: 200,
    models.Subjob: 1000,
}
_NEXT_JOBS = (
    select(Job.id).where(Job.batch_id.in_(select(PrunedBatch.id))).limit(10 * _JOBS_AT_ONCE)
)
_EMPTIED_BATCHES = (
    select(PrunedBatch.id).where(~exists().where(Job.batch_id == PrunedBatch.id)).limit(10_000)
)
_NEXT_PRUNED_JOBS = select(PrunedJob.id).order_by(PrunedJob.id).limit(_JOBS_AT_ONCE)


def erase_pruned(database: Database) -> bool:
    """Delete all that is left of pruned batches. Returns whether there was anything."""
    found = False
    while jobs := _ids(database, _NEXT_JOBS):
        found = True
        _delete_below(database, _OF_A_JOB, jobs)
        for some in chunks(jobs, _JOBS_AT_ONCE):
            disk.write_urgently(database, partial(_delete_jobs, jobs=some))
    while batches := _ids(database, _EMPTIED_BATCHES):
        disk.write_urgently(database, partial(_delete_ids, model=PrunedBatch, ids=batches))
    while jobs := _ids(database, _NEXT_PRUNED_JOBS):
        found = True
        subjobs = _ids(database, select(Subjob.id).where(Subjob.job_id.in_(jobs)))
        _delete_below(database, _OF_A_SUBJOB, subjobs)
        disk.write_urgently(database, partial(_delete_ids, model=PrunedJob, ids=jobs))
    return found


def erase_unneeded_parcels(database: Database) -> None:
    """Delete the parcels that no job needs. Free each token of those that its jobs do not need."""
    with database.read() as connection:
        counted = stored_bytes.unneeded_parcels(connection)
        groups = parcels.unneeded(connection)
    for digests in groups:
        disk.write_urgently(database, partial(parcels.delete_unneeded, digests=digests))
    for name, rows in groupby(counted, lambda row: row.token):
        for digests in chunks((row.digest for row in rows), 200):
            remove = partial(stored_bytes.remove_unneeded_parcels, name=name, digests=digests)
            disk.write_urgently(database, remove)


def erase_tasks(database: Database, first_subjob: int, last_subjob: int) -> None:
    """Delete what was written ahead for subjobs that never came to exist."""
    tables: _Tables = {model: _OF_A_SUBJOB[model] for model in (models.Task, models.Action)}
    _delete_range(database, tables, first_subjob, last_subjob)


def _ids(database: Database, query: Any) -> list[int]:
    with database.read() as connection:
        return sorted(connection.scalars(query))


def _delete_jobs(connection: Connection, jobs: list[int]) -> None:
    audit.forget_jobs(connection, jobs)
    _delete_ids(connection, Job, jobs)
    insert_rows(connection, PrunedJob, [(job,) for job in jobs], "ON CONFLICT DO NOTHING")


def _delete_ids(connection: Connection, model: Any, ids: list[int]) -> None:
    connection.execute(delete(model).where(model.id.in_(ids)))


def _delete_below(database: Database, tables: _Tables, ids: list[int]) -> None:
    """In each table, delete the rows whose primary key begins with one of the ids."""
    for first, last in _runs(ids):
        _delete_range(database, tables, first, last)


def _delete_range(database: Database, tables: _Tables, first: int, last: int) -> None:
    for model, rows in tables.items():
        start: tuple[Any, ...] | None = (first,)
        while start:
            piece = partial(_delete_piece, model=model, start=start, last=last, rows=rows)
            start = disk.write_urgently(database, piece)


def _delete_piece(
    connection: Connection, model: type[Base], start: tuple[Any, ...], last: int, rows: int
) -> tuple[Any, ...] | None:
    """Delete up to `rows` rows from the key `start` on. Returns the next row's key, if any.

    Each piece begins at a key, or PostgreSQL would pass over all the deleted rows anew.
    """
    key = list(model.__table__.primary_key)
    from_start = tuple_(*key[: len(start)]) >= tuple_(*start)
    beyond = select(*key).where(from_start, key[0] <= last).order_by(*key).offset(rows).limit(1)
    end = connection.execute(beyond).first()
    until_end = tuple_(*key) < tuple_(*end) if end else key[0] <= last
    connection.execute(delete(model).where(from_start, until_end))
    return tuple(end) if end else None


def _runs(ids: Iterable[int]) -> Iterator[tuple[int, int]]:
    """The first and last of each run of consecutive ids, which come in rising order."""
    for _, run in groupby(enumerate(ids), lambda pair: pair[1] - pair[0]):
        members = [id for _, id in run]
        yield members[0], members[-1]
