"""What users do to jobs after submitting them."""

from collections.abc import Collection
from typing import Any

from sqlalchemy import Connection, select, update

from sigmaq.errors import ConflictError, InputError, NotFoundError
from sigmaq_db import audit, counters, notices, ownership
from sigmaq_db.models import UNFINISHED, Batch, Job
from sigmaq_db.pipelines import readiness
from sigmaq_db.reading import IDS
from sigmaq_db.tokens import Holder

# Pruning deletes a batch's row before its jobs, so a job counts only with its batch.
_STATES = select(Job.id, Job.state).join(Batch).where(Job.id.in_(IDS))


def missing_job(job_id: int) -> NotFoundError:
    return NotFoundError(f"there is no job {job_id}: `sigmaq jobs` lists them")


def cancel(
    connection: Connection, job_ids: Collection[int], by: Holder, now: float
) -> dict[int, InputError]:
    """Cancel the jobs, and every job that needs one of them to succeed.

    Returns an error for each job that is missing, has succeeded or failed, or is another user's.
    """
    counters.lock_jobs(connection)
    states = dict(connection.execute(_STATES, {"ids": list(job_ids)}).all())
    others = ownership.restricted(connection, by, states)
    unfinished = [id for id, state in states.items() if state in UNFINISHED and id not in others]
    ending = update(Job).where(Job.id.in_(unfinished)).values(state="cancelled", finished_at=now)
    connection.execute(ending)
    notices.post_for_jobs(connection, unfinished)
    audit.add(connection, (audit.Entry(now, by.name, "cancel", id) for id in unfinished))
    readiness.cancel_descendants(connection, unfinished, now)
    refused = {
        id: _too_late(id, states[id], "cancelled") if id in states else missing_job(id)
        for id in job_ids
        if states.get(id) not in (*UNFINISHED, "cancelled")
    }
    return refused | {id: ownership.refusal(id, "cancel") for id in sorted(others)}


def reweight(connection: Connection, job_id: int, weight: float, by: Holder, now: float) -> None:
    job = locked_job(connection, job_id)
    ownership.require(connection, by, [job_id], "reweight")
    if job.state not in UNFINISHED:
        raise _too_late(job_id, job.state, "reweighted")
    entry = audit.Entry(now, by.name, "reweight", job_id, old_weight=job.weight, new_weight=weight)
    audit.add(connection, [entry])
    connection.execute(update(Job).where(Job.id == job_id).values(weight=weight))
    notices.post_for_jobs(connection, [job_id])


def locked_job(connection: Connection, job_id: int) -> Any:
    """Take the lock under which jobs change state, and return the job's row."""
    counters.lock_jobs(connection)
    if job := connection.execute(select(Job.__table__).join(Batch).where(Job.id == job_id)).first():
        return job
    raise missing_job(job_id)


def _too_late(job_id: int, state: str, changed: str) -> ConflictError:
    return ConflictError(f"job {job_id} has ended ({state}), so it cannot be {changed}")
