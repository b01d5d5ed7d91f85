"""Deleting old work, in whole batches so that no objective is left half true."""

from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, delete, exists, func, or_, select
from sqlalchemy.orm import aliased

from sigmaq_db import counters
from sigmaq_db.database import Database
from sigmaq_db.models import Action, Attempt, Batch, Forecast, Job, Output, Subjob, Task

_TASKS_AT_ONCE = 20_000  # short transactions leave room for submissions and reports


class Pruned(NamedTuple):
    batches: int
    jobs: int


def prune(database: Database, before: float, dry_run: bool) -> Pruned:
    """Delete the batches whose jobs, and any retries of them, had all ended by `before`."""
    with database.read() as connection:
        sizes = select(Job.batch_id, func.count(), func.sum(Job.tasks_total)).join(Batch)
        old = list(connection.execute(sizes.where(_ended(before)).group_by(Job.batch_id)))
    if dry_run:
        return Pruned(len(old), sum(jobs for _, jobs, _ in old))
    batches = jobs = 0
    while old:
        group, tasks = [], 0
        while old and tasks < _TASKS_AT_ONCE:
            batch, _, size = old.pop()
            group.append(batch)
            tasks += size
        with database.write() as connection:
            counters.lock_jobs(connection)  # against a retry of one of them
            still = select(Batch.id).where(Batch.id.in_(group), _ended(before))
            doomed = list(connection.scalars(still))
            batches, jobs = batches + len(doomed), jobs + _delete(connection, doomed)
    return Pruned(batches, jobs)


def _ended(before: float) -> ColumnElement[bool]:
    def too_recent(job: type[Job]) -> ColumnElement[bool]:
        return or_(job.settled_at.is_(None), job.finished_at > before)

    member, retry = aliased(Job), aliased(Job)
    members = select(member.id).where(member.batch_id == Batch.id).correlate(Batch)
    retries = members.join(retry, retry.retry_of == member.id)
    return ~exists(members.where(too_recent(member))) & ~exists(retries.where(too_recent(retry)))


def _delete(connection: Connection, batches: list[int]) -> int:
    jobs = select(Job.id).where(Job.batch_id.in_(batches))
    subjobs = select(Subjob.id).where(Subjob.job_id.in_(jobs))
    for model in (Output, Attempt, Task, Action):
        connection.execute(delete(model).where(model.subjob_id.in_(subjobs)))
    connection.execute(delete(Subjob).where(Subjob.job_id.in_(jobs)))
    connection.execute(delete(Forecast).where(Forecast.job_id.in_(jobs)))
    deleted = connection.execute(delete(Job).where(Job.batch_id.in_(batches))).rowcount
    connection.execute(delete(Batch).where(Batch.id.in_(batches)))
    return deleted
