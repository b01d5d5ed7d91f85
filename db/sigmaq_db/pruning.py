"""Deleting old work, in whole batches so that no objective is left half true."""

from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, delete, exists, func, or_, select
from sqlalchemy.orm import aliased

from sigmaq_db import audit, counters, parcels
from sigmaq_db.database import Database
from sigmaq_db.models import Action, Attempt, Batch, Dependency, Forecast, Job, Output, Subjob, Task
from sigmaq_db.pipelines import graph
from sigmaq_db.reading import IDS, rows_for

_TASKS_AT_ONCE = 20_000  # short transactions leave room for submissions and reports


class Pruned(NamedTuple):
    batches: int
    jobs: int


def prune(database: Database, before: float, dry_run: bool) -> Pruned:
    """Delete the batches whose jobs had all ended by `before`, and that no later job needs."""
    with database.read() as connection:
        sizes = select(Job.batch_id, func.count(), func.sum(Job.tasks_total)).join(Batch)
        old = list(connection.execute(sizes.where(_ended(before)).group_by(Job.batch_id)))
        needed = _needed(connection, before)
    old = [row for row in old if row.batch_id not in needed]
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
            counters.lock_jobs(connection)  # against a retry or a child of one of them
            still = select(Batch.id).where(Batch.id.in_(group), _ended(before))
            doomed = set(connection.scalars(still)) - _needed(connection, before)
            batches, jobs = batches + len(doomed), jobs + _delete(connection, doomed)
    with database.write() as connection:
        audit.forget_clusters(connection, before)
    return Pruned(batches, jobs)


def _too_recent(job: type[Job], before: float) -> ColumnElement[bool]:
    return or_(job.settled_at.is_(None), job.finished_at > before)


def _ended(before: float) -> ColumnElement[bool]:
    member = aliased(Job)
    members = select(member.id).where(member.batch_id == Batch.id).correlate(Batch)
    return ~exists(members.where(_too_recent(member, before)))


def _needed(connection: Connection, before: float) -> set[int]:
    """The batches of the later jobs' parents, and of all that any of those jobs retries."""
    later = _too_recent(Job, before)
    parent = aliased(Job)
    parents = (
        select(parent.id)
        .join_from(Dependency, Job, Job.id == Dependency.job_id)
        .join(parent, parent.id == Dependency.parent_id)
        .where(later, parent.batch_id != Job.batch_id)
    )
    retries = select(Job.id).where(Job.retry_of.is_not(None), later)
    lines = graph.lineages(connection, set(connection.scalars(parents.union(retries))))
    jobs = {job for line in lines.values() for job in line}
    batches = select(Job.batch_id).where(Job.id.in_(IDS))
    return {batch for (batch,) in rows_for(connection, batches, jobs)}


def _delete(connection: Connection, batches: set[int]) -> int:
    jobs = select(Job.id).where(Job.batch_id.in_(batches))
    subjobs = select(Subjob.id).where(Subjob.job_id.in_(jobs))
    for model in (Output, Attempt, Task, Action):
        connection.execute(delete(model).where(model.subjob_id.in_(subjobs)))
    connection.execute(delete(Subjob).where(Subjob.job_id.in_(jobs)))
    connection.execute(delete(Forecast).where(Forecast.job_id.in_(jobs)))
    connection.execute(delete(Dependency).where(Dependency.job_id.in_(jobs)))
    parcels.release(connection, jobs)
    audit.forget_jobs(connection, jobs)
    deleted = connection.execute(delete(Job).where(Job.batch_id.in_(batches))).rowcount
    connection.execute(delete(Batch).where(Batch.id.in_(batches)))
    return deleted
