"""What a token may submit.

`admit` and `count_stored` run in the transaction that stores the work, and are exact. `check` only
reads, so it can refuse a dry run, or a large batch before any of it is written.
"""

from collections.abc import Iterable, Mapping, Sequence

from sqlalchemy import Connection, func, select

from sigmaq import model
from sigmaq.errors import AccessError, ConflictError, InputError
from sigmaq.model.subjob import parts_of
from sigmaq.model.submission import Submission, parcels_of
from sigmaq.text.sizes import spell_size
from sigmaq.text.wording import counted, quote, suggest
from sigmaq_db import ownership, parcels, stored_bytes, topology
from sigmaq_db.counters import Ids
from sigmaq_db.models import Batch, Job, Subjob, Token
from sigmaq_db.submission_rows import SubmissionRows
from sigmaq_db.tokens import Holder

_QUEUED = (
    select(func.coalesce(func.sum(Subjob.tasks_queued), 0))
    .select_from(Job)
    .join(Batch)
    .join(Subjob)
    .where(Job.settled_at.is_(None), Job.finished_at.is_(None))
)


class QuotaError(ConflictError):
    """The token would have more tasks queued, or more bytes stored, than it may."""


def admit(connection: Connection, holder: Holder, workload: Submission) -> None:
    """Check the workload, and declare its new clusters if the token's role allows that."""
    _lock_token(connection, holder)
    _check_rights(connection, holder, workload)
    if holder.confined:
        _require_own_parcels(connection, holder, workload)
    else:
        topology.declare_new(connection, workload)


def admit_again(connection: Connection, holder: Holder, counts: Iterable[int]) -> None:
    """Refuse a retry that would pass `--max-queued`. `counts` has each subjob's number of tasks."""
    _lock_token(connection, holder)
    _require_queue_quota(connection, holder, counts)


def count_stored(
    connection: Connection, holder: Holder, batch: int, size: int, needed: Mapping[str, int]
) -> None:
    """Count a new batch's `size`, and the sizes of the parcels that it needs, for its token."""
    _require_storage(connection, holder, size, needed)
    stored_bytes.add(connection, {(batch, holder.name): size})
    stored_bytes.add_parcels(connection, holder.name, needed)


def check(connection: Connection, holder: Holder, workload: Submission) -> None:
    """Refuse what the holder's role or limits forbid."""
    _check_rights(connection, holder, workload)
    if holder.max_stored is None:
        return
    # Building the rows takes memory for each task, so too many are refused before that.
    _require_storage(connection, holder, stored_bytes.ROW_BYTES * sum(_task_counts(workload)), {})
    parts = [parts_of(subjob) for job in workload.jobs for subjob in job.subjobs]
    rows = SubmissionRows(workload, parts, Ids(batch=1, first_job=1, first_subjob=1))
    for _ in rows.actions():  # Sizes and parcels are known once the actions are built.
        pass
    _require_storage(connection, holder, rows.size, rows.shipment.sizes(connection))


def check_ahead(connection: Connection, holder: Holder, workload: Submission) -> None:
    """Refuse a large workload now if it would be refused once it had been written."""
    check(connection, holder, workload)
    if holder.confined:
        _require_own_parcels(connection, holder, workload)
    else:
        workload.require_clusters(set(topology.cluster_names(connection)))
    unsent = _unsent_parcels(workload)
    if absent := unsent - parcels.sizes(connection, unsent).keys():
        raise parcels.lacking(min(absent))


def check_again(connection: Connection, holder: Holder, counts: Sequence[int]) -> None:
    """Refuse a retry whose number of tasks alone passes a limit. `counts` is by subjob."""
    _require_queue_quota(connection, holder, counts)
    _require_storage(connection, holder, stored_bytes.ROW_BYTES * sum(counts), {})


def _task_counts(workload: Submission) -> Iterable[int]:
    return (subjob.task_count for job in workload.jobs for subjob in job.subjobs)


def _check_rights(connection: Connection, holder: Holder, workload: Submission) -> None:
    _require_queue_quota(connection, holder, _task_counts(workload))
    if holder.confined:
        _require_known_clusters(connection, workload)
        ownership.require(connection, holder, _earlier_inputs(workload), "take `inputs` from")


def _lock_token(connection: Connection, holder: Holder) -> None:
    """Lock a limited token's row, so that each of its submissions counts the earlier ones."""
    if holder.max_queued is not None or holder.max_stored is not None:
        connection.execute(select(Token.name).where(Token.name == holder.name).with_for_update())


def _require_queue_quota(connection: Connection, holder: Holder, counts: Iterable[int]) -> None:
    if holder.max_queued is None:
        return
    tasks = sum(counts)
    queued = int(connection.scalar(_QUEUED.where(ownership.submitted_by(holder))) or 0)
    if queued + tasks <= holder.max_queued:
        return
    wait = "wait until some have started, cancel some"
    way_out = wait if tasks <= holder.max_queued else "submit fewer at a time"
    raise QuotaError(
        f"the token {quote(holder.name)} may have {counted(holder.max_queued, 'task')} queued "
        f"(--max-queued). It has {queued:,}, and this would add {tasks:,}, so nothing was "
        f"stored: {way_out}, or ask an administrator for a higher limit"
    )


def _require_storage(
    connection: Connection, holder: Holder, size: int, needed: Mapping[str, int]
) -> None:
    if holder.max_stored is None:
        return
    size += sum(stored_bytes.uncounted(connection, holder.name, needed).values())
    stored = stored_bytes.of_token(connection, holder.name)
    if stored + size <= holder.max_stored:
        return
    way_out = "to prune old jobs, or for" if size <= holder.max_stored else "for"
    raise QuotaError(
        f"the token {quote(holder.name)} may store {spell_size(holder.max_stored)} "
        f"(--max-stored). Its jobs keep {spell_size(stored)}, and this would add "
        f"{spell_size(size)}, so nothing was stored: ask an administrator {way_out} a higher limit"
    )


def _require_known_clusters(connection: Connection, workload: Submission) -> None:
    known = set(topology.cluster_names(connection))
    used = {site for job in workload.jobs for subjob in job.subjobs for site in subjob.sites or ()}
    if unknown := used - known:
        name = min(unknown)
        hint = suggest(name, sorted(known)) if known else "no worker has joined yet"
        if all(cluster.name != name for cluster in workload.clusters):
            raise InputError(f"unknown cluster {quote(name)}: {hint}")
        raise AccessError(
            f"there is no cluster {quote(name)}, and the user role cannot declare one ({hint}). "
            "This needs a token with the submit role"
        )


def _require_own_parcels(connection: Connection, holder: Holder, workload: Submission) -> None:
    """Refuse a parcel that is named without its content, unless one of the token's jobs has it.

    Knowing a digest does not prove that the user ever had the content. The error is the same as for
    a missing parcel, so it does not reveal what others have stored.
    """
    for digest in sorted(_unsent_parcels(workload)):
        if not ownership.has_sent(connection, holder, digest):
            raise parcels.lacking(digest)


def _unsent_parcels(workload: Submission) -> set[str]:
    """The digests that the workload names without their contents."""
    named = {digest for job in workload.jobs for digest in parcels_of(job)}
    return named - workload.contents.keys()


def _earlier_inputs(workload: Submission) -> set[int]:
    """Return the ids of the jobs outside this workload whose results its tasks take as inputs."""
    tasks = (task for job in workload.jobs for subjob in job.subjobs for task in subjob.tasks)
    named = (
        each for task in tasks if isinstance(task, model.Task) for each in task.inputs.values()
    )
    return {job for job in named if isinstance(job, int)}
