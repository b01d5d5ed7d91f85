"""When a waiting job may start, and when it never will."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, bindparam, select, update

from sigmaq.errors import NotFoundError
from sigmaq_db import notices
from sigmaq_db.bulk import chunks, insert_rows, run_many
from sigmaq_db.models import Batch, Dependency, Job
from sigmaq_db.pipelines import indexing
from sigmaq_db.pipelines.graph import Edge, following_retries, walk
from sigmaq_db.pipelines.inputs import Specs, supply
from sigmaq_db.reading import IDS, rows_for
from sigmaq_db.rows import JobRow

_WAITING_CHILDREN = (
    select(Dependency.parent_id, Dependency.job_id)
    .join(Job, Job.id == Dependency.job_id)
    .where(Dependency.parent_id.in_(IDS), Job.finished_at.is_(None))
)
_DEPENDENT_CHILDREN = _WAITING_CHILDREN.where(Dependency.needs_success)
# Pruning deletes a batch's row before its jobs, so a job counts only with its batch.
_JOBS = (
    select(Job.id, Job.name, Job.state, Job.error, Job.cancelled_by, Job.settled_at)
    .join(Batch)
    .where(Job.id.in_(IDS))
)
_WAITS = select(Job.id, Job.waiting_for).where(Job.id.in_(IDS), Job.finished_at.is_(None))
_WAIT_LONGER = (
    update(Job).where(Job.id.in_(IDS)).values(waiting_for=Job.waiting_for + bindparam("change"))
)
_CANCEL = (
    update(Job)
    .where(Job.id.in_(IDS), Job.finished_at.is_(None))
    .values(
        state="cancelled",
        error=bindparam("why"),
        cancelled_by=bindparam("cause"),
        finished_at=bindparam("now"),
    )
)
_FAIL = """
    UPDATE jobs SET state = 'failed', error = ?, finished_at = ?
    WHERE id = ? AND finished_at IS NULL"""


def earlier_jobs(connection: Connection, ids: Collection[int]) -> dict[int, Any]:
    """Return the rows of these jobs by id. Raise `NotFoundError` if one does not exist."""
    found = {job.id: job for job in rows_for(connection, _JOBS, ids)}
    if unknown := set(ids) - found.keys():
        raise NotFoundError(
            f"there is no job {min(unknown)} to wait for: it has been pruned, or never existed. "
            "If it was a future's, pass the future's result. For a job in the same workload, give "
            "its name, in quotes if that is a number"
        )
    return found


def add_edges(
    connection: Connection, edges: Sequence[Edge], new: Sequence[JobRow], now: float
) -> None:
    """Store the dependencies of a batch whose jobs, `new`, have just been added.

    Their `waiting_for` already counts the parents in the batch. A parent from an earlier batch is
    counted here, as it may have ended or been retried.
    """
    own = range(new[0].id, new[-1].id + 1)
    outer = following_retries(connection, [edge for edge in edges if edge.parent_id not in own])
    inner = [edge for edge in edges if edge.parent_id in own]
    earlier = earlier_jobs(connection, {edge.parent_id for edge in outer})
    insert_rows(connection, Dependency, inner + outer)
    settled = {id for id, job in earlier.items() if job.settled_at is not None}
    waits = Counter(edge.job_id for edge in outer if edge.parent_id not in settled)
    _wait_longer(connection, waits)
    unsuccessful = [id for id, job in earlier.items() if job.state in ("failed", "cancelled")]
    cancel_descendants(connection, unsuccessful, now)
    _make_ready(connection, {job.id for job in new if not job.waiting_for} - waits.keys(), now)


def cancel_descendants(connection: Connection, causes: Collection[int], now: float) -> None:
    """Cancel every job that needs the success of one of `causes`, which did not succeed."""
    by_cause = _keys_by_value(walk(connection, _DEPENDENT_CHILDREN, causes))
    for cause in list(rows_for(connection, _JOBS, by_cause)):
        error, first_cause = _reason(cause)
        ending = {"why": error, "cause": first_cause, "now": now}
        for ids in chunks(by_cause[cause.id]):
            connection.execute(_CANCEL, {"ids": ids, **ending})
        notices.post_for_jobs(connection, by_cause[cause.id])


def _wait_longer(connection: Connection, parents: Mapping[int, int]) -> None:
    """Add to each job's count of unsettled parents, with one statement for many jobs."""
    for change, jobs in _keys_by_value(parents).items():
        for ids in chunks(jobs):
            connection.execute(_WAIT_LONGER, {"ids": ids, "change": change})


def _keys_by_value(mapping: Mapping[int, int]) -> dict[int, list[int]]:
    groups = defaultdict(list)
    for key, value in mapping.items():
        groups[value].append(key)
    return groups


def release_children(
    connection: Connection, settled: Collection[int], now: float
) -> dict[int, Specs]:
    """Stop waiting for the jobs that have just settled. Returns the jobs that become ready."""
    waits = Counter(child for _, child in rows_for(connection, _WAITING_CHILDREN, settled))
    _wait_longer(connection, {job: -count for job, count in waits.items()})
    return _make_ready(connection, waits.keys(), now)


def release_indexed(connection: Connection, now: float) -> dict[int, Specs]:
    """Returns the jobs that are ready now that the large results which they take in are indexed."""
    return _make_ready(connection, indexing.end_waits(connection), now)


def fail(connection: Connection, errors: Mapping[int, str], now: float) -> None:
    """End these jobs, each with its error, and cancel all that needed them."""
    run_many(connection, _FAIL, [(why, now, job) for job, why in errors.items()])
    notices.post_for_jobs(connection, errors)
    cancel_descendants(connection, errors, now)


def _make_ready(connection: Connection, jobs: Collection[int], now: float) -> dict[int, Specs]:
    """Supply inputs to those of the jobs that wait for nothing. Returns the ones that may start."""
    ready = [job for job, waiting_for in rows_for(connection, _WAITS, jobs) if not waiting_for]
    specs, errors, postponed = supply(connection, ready)
    fail(connection, errors, now)
    return {job: specs.get(job, {}) for job in ready if job not in errors and job not in postponed}


def _reason(cause: Any) -> tuple[str, int]:
    """A descendant's error, and the job that is the first cause."""
    if cause.cancelled_by is not None:
        return cause.error, cause.cancelled_by
    how = f"failed: {cause.error}" if cause.state == "failed" else "was cancelled"
    return f"job {cause.id} ({cause.name}) {how}", cause.id
