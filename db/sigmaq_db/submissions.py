"""Storing new work, all or nothing."""

import threading
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from typing import NamedTuple
from weakref import WeakValueDictionary

import orjson
from sqlalchemy import Connection, bindparam, select, update
from sqlalchemy.exc import IntegrityError

from sigmaq.errors import ConflictError
from sigmaq.model.subjob import parts_of
from sigmaq.model.submission import Submission
from sigmaq_db import admission, counters, notices, ownership
from sigmaq_db.bulk import chunks, insert_rows
from sigmaq_db.database import Database
from sigmaq_db.models import Action, Batch, Job, Subjob, Task
from sigmaq_db.pipelines import readiness
from sigmaq_db.reading import IDS
from sigmaq_db.rows import BatchRow, JobRow, SubjobRow
from sigmaq_db.staging import Clock, staged
from sigmaq_db.submission_rows import SubmissionRows, content_bytes
from sigmaq_db.tokens import Holder

# A larger submission's tasks and parcels are written ahead; see `staging`.
_TASKS_IN_ONE_TRANSACTION = 500
_BYTES_IN_ONE_TRANSACTION = 2**20
_BY_KEY = select(Batch.id, Batch.digest).where(Batch.idempotency_key == bindparam("key"))
_USED_KEYS = select(Batch.idempotency_key).where(Batch.idempotency_key.in_(IDS))
_STAMP = update(Batch).where(Batch.id == bindparam("batch")).values(submitted_at=bindparam("now"))
_KEY_LOCKS: "WeakValueDictionary[str, threading.RLock]" = WeakValueDictionary()
_KEY_LOCKS_GUARD = threading.Lock()


class Origin(NamedTuple):
    """Who asked, and what makes a repeat of the request recognisable."""

    holder: Holder
    key: str | None = None
    digest: str | None = None
    from_job: int | None = None


class Accepted(NamedTuple):
    """A stored batch's id, and the id and name of each of its jobs."""

    id: int
    jobs: list[tuple[int, str]]


def submit(database: Database, workload: Submission, origin: Origin, clock: Clock) -> Accepted:
    """Store the workload as one batch. A repeated request gets the batch that it made before."""
    parts = [parts_of(subjob) for job in workload.jobs for subjob in job.subjobs]
    part_count = sum(map(len, parts))
    earlier = {parent for job in workload.jobs for parent in job.parents() if type(parent) is int}

    # To avoid deadlocks on PostgreSQL, every writer takes the locks that it needs in one order:
    # the lock on jobs, then the counters of ids, and then tokens.
    def lock_parents(connection: Connection) -> None:
        if earlier:
            counters.lock_jobs(connection)
            # An id that names no job yet must be refused before it comes to name one of these.
            readiness.earlier_jobs(connection, earlier)

    def add_jobs(connection: Connection, rows: SubmissionRows) -> Accepted:
        accepted = add_batch(connection, origin, rows.jobs, rows.subjobs, clock())
        needed = rows.shipment.sizes(connection)
        admission.count_stored(connection, origin.holder, rows.batch, rows.size, needed)
        rows.shipment.store(connection)
        if rows.edges:
            readiness.add_edges(connection, rows.edges, rows.jobs, clock())
        return accepted

    def store_at_once(connection: Connection) -> Accepted:
        lock_parents(connection)
        ids = counters.allocate(connection, len(workload.jobs), part_count)
        admission.admit(connection, origin.holder, workload)
        rows = SubmissionRows(workload, parts, ids)
        insert_rows(connection, Action, rows.actions())
        insert_rows(connection, Task, rows.tasks())
        return add_jobs(connection, rows)

    def store_in_pieces() -> Accepted:
        with database.read() as connection:
            if repeated := accepted_before(connection, origin):
                return repeated
            readiness.earlier_jobs(connection, earlier)
            admission.check_ahead(connection, origin.holder, workload)
        with staged(database, len(workload.jobs), part_count, clock) as staging:
            rows = SubmissionRows(workload, parts, staging.ids)
            staging.write(rows.actions(), rows.tasks())

            def finish(connection: Connection) -> Accepted:
                lock_parents(connection)
                admission.admit(connection, origin.holder, workload)
                staging.finish(connection)
                accepted = add_jobs(connection, rows)
                # Completion times count from acceptance, so the writing is left out of them.
                connection.execute(_STAMP, {"batch": rows.batch, "now": clock()})
                return accepted

            with rows.shipment.written_ahead(database):
                return commit(database, origin, finish)

    tasks = sum(len(part.tasks) for each in parts for part in each)
    if tasks > _TASKS_IN_ONE_TRANSACTION or content_bytes(workload) > _BYTES_IN_ONE_TRANSACTION:
        return once(database, origin, store_in_pieces)
    return once(database, origin, lambda: commit(database, origin, store_at_once))


def once(database: Database, origin: Origin, store: Callable[[], Accepted]) -> Accepted:
    """Call `store`. If it clashes with a concurrent request of the same key, return that batch.

    A client repeats a request that is slow. Here the repeat waits for the first, so that it does
    not write a second copy only to discard it.
    """
    key = _scoped_key(origin)
    with _KEY_LOCKS_GUARD:
        turn = _KEY_LOCKS.setdefault(key, threading.RLock()) if key else nullcontext()
    try:
        with turn:
            return store()
    except (IntegrityError, ConflictError):
        with database.read() as connection:
            if accepted := accepted_before(connection, origin):
                return accepted
        raise


def commit(database: Database, origin: Origin, store: Callable[[Connection], Accepted]) -> Accepted:
    """Run `store` in a transaction, unless a request with this key has been accepted."""
    return database.write_together(lambda link: accepted_before(link, origin) or store(link))


def add_batch(
    connection: Connection,
    origin: Origin,
    jobs: list[JobRow],
    subjobs: list[SubjobRow],
    now: float,
) -> Accepted:
    """Add the rows that make a batch visible, and tell the planning coordinator of it."""
    row = BatchRow(
        id=jobs[0].batch_id,
        submitted_at=now,
        submitted_by=origin.holder.name,
        idempotency_key=_scoped_key(origin),
        digest=origin.digest,
        from_job=_from_job(connection, origin),
    )
    insert_rows(connection, Batch, [row])
    insert_rows(connection, Job, jobs)
    insert_rows(connection, Subjob, subjobs)
    notices.post(connection, "batch", row.id)
    return Accepted(row.id, [(job.id, job.name) for job in jobs])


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
    """Return the idempotency key qualified by its token, or None if the request has no key.

    Two users who pick the same key must not collide, even if one has inherited the other's name.
    """
    holder = origin.holder
    scope = [holder.name, holder.first_batch] if holder.confined else [holder.name]
    return origin.key and orjson.dumps([*scope, origin.key]).decode()


def _from_job(connection: Connection, origin: Origin) -> int | None:
    """Return the job that the request claims to come from, if the token may act on that job.

    Without the check, a user could make `explain` report a deadlock in another user's job.
    """
    job = origin.from_job
    return job if job and ownership.permitted(connection, origin.holder, [job]) else None


def accepted_before(connection: Connection, origin: Origin) -> Accepted | None:
    """The batch of an earlier request with this key, if there was one."""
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
