"""What users do to jobs after submitting them."""

from collections.abc import Collection
from typing import Any

from sqlalchemy import Connection, select, update

from sigmaq.errors import ConflictError, InputError, NotFoundError
from sigmaq_db import counters, notices
from sigmaq_db.models import UNFINISHED, Job
from sigmaq_db.pipelines import readiness


def missing_job(job_id: int) -> NotFoundError:
    return NotFoundError(f"there is no job {job_id}: `sigmaq jobs` lists them")


def cancel(connection: Connection, job_ids: Collection[int], now: float) -> dict[int, InputError]:
    """Cancel all those that can be, and all that need them. Returns why the others cannot be."""
    counters.lock_jobs(connection)
    states = dict(connection.execute(select(Job.id, Job.state).where(Job.id.in_(job_ids))).all())
    unfinished = [id for id, state in states.items() if state in UNFINISHED]
    ending = update(Job).where(Job.id.in_(unfinished)).values(state="cancelled", finished_at=now)
    connection.execute(ending)
    notices.post(connection, "job", *unfinished)
    readiness.cancel_descendants(connection, unfinished, now)
    return {
        id: _too_late(id, states[id], "cancelled") if id in states else missing_job(id)
        for id in job_ids
        if states.get(id) not in (*UNFINISHED, "cancelled")
    }


def reweight(connection: Connection, job_id: int, weight: float) -> None:
    if (state := locked_job(connection, job_id).state) not in UNFINISHED:
        raise _too_late(job_id, state, "reweighted")
    connection.execute(update(Job).where(Job.id == job_id).values(weight=weight))
    notices.post(connection, "job", job_id)


def locked_job(connection: Connection, job_id: int) -> Any:
    counters.lock_jobs(connection)
    if job := connection.execute(select(Job.__table__).where(Job.id == job_id)).first():
        return job
    raise missing_job(job_id)


def _too_late(job_id: int, state: str, changed: str) -> ConflictError:
    return ConflictError(f"job {job_id} has ended ({state}), so it cannot be {changed}")
