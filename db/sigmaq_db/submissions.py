"""Storing new work, all or nothing."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import count
from typing import Any, NamedTuple

import orjson
from sqlalchemy import Connection, bindparam, select, update
from sqlalchemy.exc import IntegrityError

from sigmaq import model
from sigmaq.errors import ConflictError
from sigmaq.model.shapes import PLAIN, Shape
from sigmaq.model.subjob import Part, parts_of
from sigmaq.model.submission import Submission, parcels_of
from sigmaq.model.task import shape_of
from sigmaq_db import admission, counters, notices, ownership
from sigmaq_db.bulk import chunks, insert_rows
from sigmaq_db.database import Database
from sigmaq_db.models import Action, Batch, Job, Subjob, Task
from sigmaq_db.parcels import Shipment
from sigmaq_db.pipelines import graph, readiness
from sigmaq_db.pipelines.graph import Edge
from sigmaq_db.reading import IDS
from sigmaq_db.rows import BatchRow, JobRow, SubjobRow
from sigmaq_db.sites import pinned_to, stored_any_of
from sigmaq_db.tokens import Holder

_ACTION_FIELDS = (
    *("command", "call", "args", "kwargs", "env", "cwd", "timeout", "grace", "executor"),
    *("cpus", "memory"),
)
_UNSET: tuple[object, ...] = (None, [], {})  # 0 is a value
_QUICK_TASKS = 500  # so few are written before the clock has moved much
_BY_KEY = select(Batch.id, Batch.digest).where(Batch.idempotency_key == bindparam("key"))
_USED_KEYS = select(Batch.idempotency_key).where(Batch.idempotency_key.in_(IDS))
_STAMP = update(Batch).where(Batch.id == bindparam("batch")).values(submitted_at=bindparam("now"))


class Origin(NamedTuple):
    """Who asked, and what makes a repeat of the request recognisable."""

    holder: Holder
    key: str | None = None
    digest: str | None = None
    from_job: int | None = None


class Accepted(NamedTuple):
    id: int
    jobs: list[tuple[int, str]]


class _Numbered(NamedTuple):
    ids: dict[Shape, int]  # of its parts
    subjob: model.Subjob
    job: model.Job


def submit(
    database: Database, workload: Submission, origin: Origin, clock: Callable[[], float]
) -> Accepted:
    subjobs = [subjob for job in workload.jobs for subjob in job.subjobs]
    large = sum(subjob.task_count for subjob in subjobs) > _QUICK_TASKS
    parts = [parts_of(subjob) for subjob in subjobs]
    part_count = sum(map(len, parts))
    ids = None
    if large and not database.is_sqlite:  # or the counters' lock would hold up other submissions
        with database.write() as connection:
            ids = counters.allocate(connection, len(workload.jobs), part_count)

    parents = [job.parents() for job in workload.jobs]
    earlier = {parent for each in parents for parent in each if isinstance(parent, int)}

    def store(connection: Connection) -> Accepted:
        if earlier:
            counters.lock_jobs(connection)  # before any other lock, as the collector takes it
            readiness.earlier_jobs(connection, earlier)  # nor may an id mean one of the new jobs
        admission.admit(connection, origin.holder, workload)
        batch, first_job, first_subjob = ids or counters.allocate(
            connection, len(workload.jobs), part_count
        )
        open_batch(connection, batch, origin, clock())
        job_ids = {job.name: id for id, job in enumerate(workload.jobs, first_job)}
        rows = _store_jobs(connection, workload, batch, job_ids, iter(parts), count(first_subjob))
        edges = [
            Edge(row.id, _id_of(parent, job_ids), needs_success)
            for row, each in zip(rows, parents, strict=True)
            for parent, needs_success in each.items()
        ]
        if edges:
            edges = graph.following_retries(connection, edges, stored_before=first_job)
            readiness.add_edges(connection, edges, rows, clock())
        if large:  # completion counts from acceptance, which is now
            connection.execute(_STAMP, {"batch": batch, "now": clock()})
        return Accepted(batch, [(row.id, row.name) for row in rows])

    return once(database, origin, store)


def once(database: Database, origin: Origin, store: Callable[[Connection], Accepted]) -> Accepted:
    """Run `store` in a transaction, unless a request with this key has been accepted."""
    try:
        return database.write_together(lambda link: _accepted_before(link, origin) or store(link))
    except (IntegrityError, admission.QuotaError):  # a request with this key may have run beside it
        with database.read() as connection:
            if accepted := _accepted_before(connection, origin):
                return accepted
        raise


def open_batch(connection: Connection, batch: int, origin: Origin, now: float) -> None:
    row = BatchRow(
        id=batch,
        submitted_at=now,
        submitted_by=origin.holder.name,
        idempotency_key=_scoped_key(origin),
        digest=origin.digest,
        from_job=_from_job(connection, origin),
    )
    insert_rows(connection, Batch, [row])
    notices.post(connection, "batch", batch)


def is_used(connection: Connection, origin: Origin) -> bool:
    """Whether a submission with this key has been accepted."""
    return bool(origin.key and connection.scalar(_BY_KEY, {"key": _scoped_key(origin)}))


def used(connection: Connection, origins: Iterable[Origin]) -> set[Origin]:
    """Those of the origins whose key belongs to an accepted submission."""
    keys = {origin: _scoped_key(origin) for origin in origins if origin.key}
    found = {
        key
        for some in chunks(set(keys.values()))
        for key in connection.scalars(_USED_KEYS, {"ids": some})
    }
    return {origin for origin, key in keys.items() if key in found}


def _scoped_key(origin: Origin) -> str | None:
    """Two users who pick the same key must not meet, even if one has inherited the other's name."""
    holder = origin.holder
    scope = [holder.name, holder.first_batch] if holder.confined else [holder.name]
    return origin.key and orjson.dumps([*scope, origin.key]).decode()


def _from_job(connection: Connection, origin: Origin) -> int | None:
    """Or a user could have `explain` report a deadlock in another's job."""
    job = origin.from_job
    return job if job and ownership.permitted(connection, origin.holder, [job]) else None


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


def _id_of(parent: str | int, job_ids: Mapping[str, int]) -> int:
    return parent if isinstance(parent, int) else job_ids[parent]


def _store_jobs(
    connection: Connection,
    workload: Submission,
    batch: int,
    job_ids: Mapping[str, int],
    parts: Iterator[list[Part]],
    subjob_ids: Iterator[int],
) -> list[JobRow]:
    jobs, subjobs, numbered = [], list[SubjobRow](), list[_Numbered]()
    shipment = Shipment(workload.contents)
    for job in workload.jobs:
        job_id = job_ids[job.name]
        for digest in parcels_of(job):
            shipment.need(job_id, digest)
        for position, subjob in enumerate(job.subjobs):
            its_parts = next(parts)
            ids = {part.shape: next(subjob_ids) for part in its_parts}
            numbered.append(_Numbered(ids, subjob, job))
            subjobs += _subjob_rows(numbered[-1], its_parts, job_id, position)
        jobs.append(
            JobRow(
                id=job_id,
                batch_id=batch,
                name=job.name,
                weight=job.weight,
                release=job.release,
                due=job.due,
                fail_fast=job.fail_fast,
                tasks_total=sum(subjob.task_count for subjob in job.subjobs),
            )
        )
    insert_rows(connection, Job, jobs)
    insert_rows(connection, Subjob, subjobs)
    insert_rows(connection, Action, _action_rows(numbered, job_ids, shipment))
    insert_rows(connection, Task, _task_rows(numbered))
    shipment.store(connection)
    return jobs


def _subjob_rows(
    numbered: _Numbered, parts: list[Part], job_id: int, position: int
) -> Iterator[SubjobRow]:
    ids, subjob, job = numbered
    durations = subjob.durations()
    for shape, tasks in parts:
        yield SubjobRow(
            id=ids[shape],
            job_id=job_id,
            cluster=pinned_to(subjob.sites),
            release=max(job.release, subjob.release),
            task_count=len(durations),
            tasks_queued=len(tasks),
            work_queued=sum(filter(None, map(durations.__getitem__, tasks)), 0.0),
            position=position,
            any_of=stored_any_of(subjob.any_of),
            cpus=shape.cpus,
            memory=shape.memory,
            gpus=shape.gpus,
        )


def _action_rows(
    subjobs: list[_Numbered], job_ids: Mapping[str, int], shipment: Shipment
) -> Iterator[Any]:
    for ids, subjob, job in subjobs:
        for number, task in enumerate(subjob.tasks):
            if not isinstance(task, float):
                spec = shipment.spec(job_ids[job.name], _action(task, job, job_ids))
                yield ids[shape_of(task)], number, spec, model.history_label(task), task.retries


def _action(task: model.Task, job: model.Job, job_ids: Mapping[str, int]) -> dict[str, Any]:
    action = {
        name: value for name in _ACTION_FIELDS if (value := getattr(task, name)) not in _UNSET
    }
    if task.gpus:
        action["gpus"] = task.gpus
    if task.command or task.call:
        if job.files:
            (action["files"],) = job.files
        if task.inputs:
            action["inputs"] = {name: _id_of(each, job_ids) for name, each in task.inputs.items()}
    return action


def _task_rows(subjobs: list[_Numbered]) -> Iterator[Any]:
    for ids, subjob, _ in subjobs:
        index, plain = 0, ids.get(PLAIN)
        for action, task in enumerate(subjob.tasks):
            if isinstance(task, float):
                yield plain, index, task, None, "pending"
                index += 1
            else:
                subjob_id = ids[shape_of(task)]
                for _ in range(task.count):
                    yield subjob_id, index, task.duration, action, "pending"
                    index += 1
