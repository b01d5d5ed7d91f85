"""Storing new work, all or nothing."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import orjson
from sqlalchemy import Connection, bindparam, select, update
from sqlalchemy.exc import IntegrityError

from sigmaq import model
from sigmaq.errors import ConflictError
from sigmaq_db import counters, notices, topology
from sigmaq_db.bulk import insert_rows
from sigmaq_db.database import Database
from sigmaq_db.models import Action, Batch, Job, Subjob, Task
from sigmaq_db.rows import BatchRow, JobRow, SubjobRow

_ACTION_FIELDS = ("command", "call", "args", "kwargs", "env", "cwd", "timeout", "grace")
_UNSET: tuple[object, ...] = (None, [], {})  # 0 is a value
_QUICK_TASKS = 500  # so few are written before the clock has moved much
_BY_KEY = select(Batch.id, Batch.digest).where(Batch.idempotency_key == bindparam("key"))
_STAMP = update(Batch).where(Batch.id == bindparam("batch")).values(submitted_at=bindparam("now"))


class Origin(NamedTuple):
    """Who asked, and what makes a repeat of the request recognisable."""

    submitter: str
    key: str | None = None
    digest: str | None = None
    from_job: int | None = None


class Accepted(NamedTuple):
    id: int
    jobs: list[tuple[int, str]]


def submit(
    database: Database, workload: model.Workload, origin: Origin, clock: Callable[[], float]
) -> Accepted:
    subjobs = [subjob for job in workload.jobs for subjob in job.subjobs]
    large = sum(subjob.task_count for subjob in subjobs) > _QUICK_TASKS
    ids = None
    if large and not database.is_sqlite:  # or the counters' lock would hold up other submissions
        with database.write() as connection:
            ids = counters.allocate(connection, len(workload.jobs), len(subjobs))

    def store(connection: Connection) -> Accepted:
        topology.declare_new(connection, workload)
        batch, *firsts = ids or counters.allocate(connection, len(workload.jobs), len(subjobs))
        open_batch(connection, batch, origin, clock())
        jobs = _store_jobs(connection, workload, batch, *firsts)
        if large:  # completion counts from acceptance, which is now
            connection.execute(_STAMP, {"batch": batch, "now": clock()})
        return Accepted(batch, jobs)

    return once(database, origin, store)


def once(database: Database, origin: Origin, store: Callable[[Connection], Accepted]) -> Accepted:
    """Run `store` in a transaction, unless a request with this key has been accepted."""
    try:
        return database.write_together(lambda link: _accepted_before(link, origin) or store(link))
    except IntegrityError:  # the same key, committed by a request that ran beside this one
        with database.read() as connection:
            if accepted := _accepted_before(connection, origin):
                return accepted
        raise


def open_batch(connection: Connection, batch: int, origin: Origin, now: float) -> None:
    row = BatchRow(
        id=batch,
        submitted_at=now,
        submitted_by=origin.submitter,
        idempotency_key=_scoped_key(origin),
        digest=origin.digest,
        from_job=origin.from_job,
    )
    insert_rows(connection, Batch, [row])
    notices.post(connection, "batch", batch)


def _scoped_key(origin: Origin) -> str | None:
    """Two users who pick the same key must not meet."""
    return origin.key and orjson.dumps([origin.submitter, origin.key]).decode()


def _accepted_before(connection: Connection, origin: Origin) -> Accepted | None:
    batch = origin.key and connection.execute(_BY_KEY, {"key": _scoped_key(origin)}).first()
    if not batch:
        return None
    if batch.digest != origin.digest:
        raise ConflictError(
            f"this Idempotency-Key was used for batch {batch.id}, with a different request: "
            "use a new key for new work"
        )
    jobs = select(Job.id, Job.name).where(Job.batch_id == batch.id).order_by(Job.id)
    return Accepted(batch.id, [(id, name) for id, name in connection.execute(jobs)])


def _store_jobs(
    connection: Connection, workload: model.Workload, batch: int, first_job: int, first_subjob: int
) -> list[tuple[int, str]]:
    jobs, subjobs, numbered = [], [], list[tuple[int, model.Subjob]]()
    for job_id, job in enumerate(workload.jobs, first_job):
        total = 0
        for subjob in job.subjobs:
            subjob_id, durations = first_subjob + len(numbered), subjob.durations()
            numbered.append((subjob_id, subjob))
            row = SubjobRow(
                id=subjob_id,
                job_id=job_id,
                cluster=subjob.cluster,
                release=max(job.release, subjob.release),
                task_count=len(durations),
                tasks_queued=len(durations),
                work_queued=sum(filter(None, durations), 0.0),
            )
            subjobs.append(row)
            total += row.task_count
        jobs.append(
            JobRow(
                id=job_id,
                batch_id=batch,
                name=job.name,
                weight=job.weight,
                release=job.release,
                due=job.due,
                fail_fast=job.fail_fast,
                tasks_total=total,
            )
        )
    insert_rows(connection, Job, jobs)
    insert_rows(connection, Subjob, subjobs)
    insert_rows(connection, Action, _action_rows(numbered))
    insert_rows(connection, Task, _task_rows(numbered))
    return [(job_id, job.name) for job_id, job in enumerate(workload.jobs, first_job)]


def _action_rows(subjobs: list[tuple[int, model.Subjob]]) -> Iterator[Any]:
    for subjob_id, subjob in subjobs:
        for number, task in enumerate(subjob.tasks):
            if not isinstance(task, float):
                spec = {
                    name: value
                    for name in _ACTION_FIELDS
                    if (value := getattr(task, name)) not in _UNSET
                }
                text = orjson.dumps(spec).decode()
                yield subjob_id, number, text, model.history_label(task), task.retries


def _task_rows(subjobs: list[tuple[int, model.Subjob]]) -> Iterator[Any]:
    for subjob_id, subjob in subjobs:
        index = 0
        for action, task in enumerate(subjob.tasks):
            if isinstance(task, float):
                yield subjob_id, index, task, None, "pending"
                index += 1
            else:
                for _ in range(task.count):
                    yield subjob_id, index, task.duration, action, "pending"
                    index += 1
