"""When a waiting job may start, and when it never will."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

from sqlalchemy import Connection, select

from sigmaq.errors import NotFoundError
from sigmaq_db import notices
from sigmaq_db.bulk import insert_rows, run_many
from sigmaq_db.models import Batch, Dependency, Job
from sigmaq_db.pipelines.graph import Edge, walk
from sigmaq_db.pipelines.inputs import Specs, supply
from sigmaq_db.reading import IDS, rows_for
from sigmaq_db.rows import JobRow

_WAITING_CHILDREN = (
    select(Dependency.parent_id, Dependency.job_id)
    .join(Job, Job.id == Dependency.job_id)
    .where(Dependency.parent_id.in_(IDS), Job.finished_at.is_(None))
)
_DOOMED_CHILDREN = _WAITING_CHILDREN.where(Dependency.needs_success)
# Pruning deletes a batch's row before its jobs, so a job counts only with its batch.
_JOBS = (
    select(Job.id, Job.name, Job.state, Job.error, Job.cancelled_by, Job.settled_at)
    .join(Batch)
    .where(Job.id.in_(IDS))
)
_WAITS = select(Job.id, Job.waiting_for).where(Job.id.in_(IDS), Job.finished_at.is_(None))
_WAIT_LONGER = "UPDATE jobs SET waiting_for = waiting_for + ? WHERE id = ?"
_END = """
    UPDATE jobs SET state = ?, error = ?, cancelled_by = ?, finished_at = ?
    WHERE id = ? AND finished_at IS NULL"""


def earlier_jobs(connection: Connection, ids: Collection[int]) -> dict[int, Any]:
    found = {job.id: job for job in rows_for(connection, _JOBS, ids)}
    if unknown := set(ids) - found.keys():
        raise NotFoundError(
            f"there is no job {min(unknown)} to wait for: `sigmaq jobs` lists them. For a job in "
            "the same workload, give its name, in quotes if that is a number"
        )
    return found


def add_edges(
    connection: Connection, edges: Sequence[Edge], new: Sequence[JobRow], now: float
) -> None:
    """For the jobs that have just been stored. Any other parent may have ended already."""
    earlier = earlier_jobs(connection, {edge.parent_id for edge in edges} - {job.id for job in new})
    insert_rows(connection, Dependency, edges)
    settled = {id for id, job in earlier.items() if job.settled_at is not None}
    waits = Counter(edge.job_id for edge in edges if edge.parent_id not in settled)
    run_many(connection, _WAIT_LONGER, [(count, job) for job, count in waits.items()])
    unsuccessful = [id for id, job in earlier.items() if job.state in ("failed", "cancelled")]
    cancel_descendants(connection, unsuccessful, now)
    _make_ready(connection, {job.id for job in new} - waits.keys(), now)


def cancel_descendants(connection: Connection, causes: Collection[int], now: float) -> None:
    """Cancel all that needed these jobs, which have failed or been cancelled, to succeed."""
    doomed = walk(connection, _DOOMED_CHILDREN, causes)
    reasons = {job.id: _reason(job) for job in rows_for(connection, _JOBS, set(doomed.values()))}
    ends = [("cancelled", *reasons[cause], now, job) for job, cause in doomed.items()]
    run_many(connection, _END, ends)
    notices.post(connection, "job", *doomed)


def release_children(
    connection: Connection, settled: Collection[int], now: float
) -> dict[int, Specs]:
    """These jobs' last tasks have stopped. Returns the jobs that this makes ready."""
    waits = Counter(child for _, child in rows_for(connection, _WAITING_CHILDREN, settled))
    run_many(connection, _WAIT_LONGER, [(-count, job) for job, count in waits.items()])
    return _make_ready(connection, waits.keys(), now)


def _make_ready(connection: Connection, jobs: Collection[int], now: float) -> dict[int, Specs]:
    ready = [job for job, waiting_for in rows_for(connection, _WAITS, jobs) if not waiting_for]
    specs, errors = supply(connection, ready)
    run_many(connection, _END, [("failed", why, None, now, job) for job, why in errors.items()])
    notices.post(connection, "job", *errors)
    cancel_descendants(connection, errors, now)
    return {job: specs.get(job, {}) for job in ready if job not in errors}


def _reason(cause: Any) -> tuple[str, int]:
    """A descendant's error, and the job that is the first cause."""
    if cause.cancelled_by is not None:
        return cause.error, cause.cancelled_by
    how = f"failed: {cause.error}" if cause.state == "failed" else "was cancelled"
    return f"job {cause.id} ({cause.name}) {how}", cause.id
