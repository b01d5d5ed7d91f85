"""What users do to jobs after submitting them."""

from collections.abc import Collection
from typing import Any

from sqlalchemy import Connection, func, insert, literal, select, update

from sigmaq.errors import ConflictError, InputError, NotFoundError
from sigmaq_db import counters, notices
from sigmaq_db.bulk import insert_rows
from sigmaq_db.models import UNFINISHED, Action, Job, Subjob, Task
from sigmaq_db.rows import JobRow, SubjobRow
from sigmaq_db.submissions import Accepted, Origin, open_batch


def missing_job(job_id: int) -> NotFoundError:
    return NotFoundError(f"there is no job {job_id}: `sigmaq jobs` lists them")


def cancel(connection: Connection, job_ids: Collection[int], now: float) -> dict[int, InputError]:
    """Cancel together all those that can be, and return why the others cannot."""
    counters.lock_jobs(connection)
    states = dict(connection.execute(select(Job.id, Job.state).where(Job.id.in_(job_ids))).all())
    unfinished = [id for id, state in states.items() if state in UNFINISHED]
    ending = update(Job).where(Job.id.in_(unfinished)).values(state="cancelled", finished_at=now)
    connection.execute(ending)
    notices.post(connection, "job", *unfinished)
    return {
        id: _too_late(id, states[id], "cancelled") if id in states else missing_job(id)
        for id in job_ids
        if states.get(id) not in (*UNFINISHED, "cancelled")
    }


def reweight(connection: Connection, job_id: int, weight: float) -> None:
    if (state := _locked(connection, job_id).state) not in UNFINISHED:
        raise _too_late(job_id, state, "reweighted")
    connection.execute(update(Job).where(Job.id == job_id).values(weight=weight))
    notices.post(connection, "job", job_id)


def retry(connection: Connection, job_id: int, origin: Origin, now: float) -> Accepted:
    """A new job with the tasks that did not succeed. The old one stays as it ended."""
    old = _locked(connection, job_id)
    _require_retryable(connection, old)
    left = connection.execute(
        select(Subjob.id, Subjob.cluster, Subjob.task_count)
        .add_columns(func.count().label("tasks"), func.sum(Task.duration).label("work"))
        .join(Task)
        .where(Subjob.job_id == job_id, Task.state != "succeeded")
        .group_by(Subjob.id)
        .order_by(Subjob.id)
    ).all()
    if not left:
        raise ConflictError(f"every task of job {job_id} succeeded, so there is nothing to retry")
    batch, new_id, first_subjob = counters.allocate(connection, 1, len(left))
    open_batch(connection, batch, origin, now)
    job = JobRow(
        id=new_id,
        batch_id=batch,
        name=old.name,
        weight=old.weight,
        release=0.0,
        due=None,
        fail_fast=old.fail_fast,
        retry_of=job_id,
        tasks_total=sum(subjob.tasks for subjob in left),
    )
    insert_rows(connection, Job, [job])
    for subjob_id, source in enumerate(left, first_subjob):
        subjob = SubjobRow(
            id=subjob_id,
            job_id=new_id,
            cluster=source.cluster,
            release=0.0,
            task_count=source.task_count,
            tasks_queued=source.tasks,
            work_queued=source.work or 0.0,
        )
        insert_rows(connection, Subjob, [subjob])
        _copy_unfinished_tasks(connection, source.id, subjob_id)
    return Accepted(batch, [(new_id, old.name)])


def _locked(connection: Connection, job_id: int) -> Any:
    counters.lock_jobs(connection)
    if job := connection.execute(select(Job.__table__).where(Job.id == job_id)).first():
        return job
    raise missing_job(job_id)


def _too_late(job_id: int, state: str, changed: str) -> ConflictError:
    return ConflictError(f"job {job_id} has ended ({state}), so it cannot be {changed}")


def _require_retryable(connection: Connection, job: Any) -> None:
    if job.state not in ("failed", "cancelled"):
        raise ConflictError(
            f"job {job.id} is in state {job.state}: only a failed or cancelled job can be retried"
        )
    if job.settled_at is None:
        raise ConflictError(f"job {job.id} is still stopping its tasks: try again in a moment")
    if later := connection.scalar(select(Job.id).where(Job.retry_of == job.id)):
        raise ConflictError(f"job {job.id} was retried as job {later}: retry that one if it failed")


def _copy_unfinished_tasks(connection: Connection, source: int, target: int) -> None:
    unfinished = (Task.subjob_id == source) & (Task.state != "succeeded")
    tasks = select(literal(target), Task.number, Task.duration, Task.action, literal("pending"))
    connection.execute(insert(Task).from_select(Task.__table__.c.keys(), tasks.where(unfinished)))
    used = Action.number.in_(select(Task.action).where(unfinished))
    actions = select(literal(target), Action.number, Action.spec, Action.kind, Action.retries)
    wanted = actions.where(Action.subjob_id == source, used)
    connection.execute(insert(Action).from_select(Action.__table__.c.keys(), wanted))
