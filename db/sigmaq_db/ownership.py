"""Which token owns a job.

Only the `user` role is confined to its own jobs, so checks for other roles run no query.
"""

from collections.abc import Collection

from sqlalchemy import ColumnElement, Connection, exists, select

from sigmaq.errors import AccessError
from sigmaq_db.models import Batch, Job, JobParcel
from sigmaq_db.reading import IDS, rows_for
from sigmaq_db.tokens import Holder

_JOB_IDS = select(Job.id).join(Batch).where(Job.id.in_(IDS))


def submitted_by(holder: Holder) -> ColumnElement[bool]:
    """Return the SQL condition that a batch belongs to the holder."""
    return (Batch.submitted_by == holder.name) & (Batch.id >= (holder.first_batch or 0))


def restricted(connection: Connection, holder: Holder, jobs: Collection[int]) -> set[int]:
    """Those of the jobs that the holder may neither change nor read the output of."""
    if not holder.confined:
        return set()
    return {id for (id,) in rows_for(connection, _JOB_IDS.where(~submitted_by(holder)), jobs)}


def permitted(connection: Connection, holder: Holder, jobs: Collection[int]) -> set[int]:
    """Return those of the jobs that the holder may change and read the output of.

    For a confined holder, pruned jobs are left out, since their owner is no longer known.
    """
    if not holder.confined:
        return set(jobs)
    return {id for (id,) in rows_for(connection, _JOB_IDS.where(submitted_by(holder)), jobs)}


def require(connection: Connection, holder: Holder, jobs: Collection[int], verb: str) -> None:
    if others := restricted(connection, holder, jobs):
        raise refusal(min(others), verb)


def refusal(job: int, verb: str) -> AccessError:
    return AccessError(
        f"job {job} was submitted with another token, and the user role may {verb} only its own "
        "jobs. This needs a token with the submit role"
    )


def has_sent(connection: Connection, holder: Holder, digest: str) -> bool:
    """Whether one of the holder's jobs has the parcel."""
    own = JobParcel.job_id == Job.id, Job.batch_id == Batch.id, submitted_by(holder)
    return bool(connection.scalar(select(exists().where(JobParcel.digest == digest, *own))))
