"""What a token may submit. `admit` runs in the transaction that stores the work."""

from collections.abc import Iterable

from sqlalchemy import Connection, func, select

from sigmaq import model
from sigmaq.errors import AccessError, ConflictError, InputError
from sigmaq.model.submission import Submission, parcels_of
from sigmaq.text.wording import counted, quote, suggest
from sigmaq_db import ownership, parcels, topology
from sigmaq_db.models import Batch, Job, Subjob, Token
from sigmaq_db.tokens import Holder

_QUEUED = (
    select(func.coalesce(func.sum(Subjob.tasks_queued), 0))
    .select_from(Job)
    .join(Batch)
    .join(Subjob)
    .where(Job.settled_at.is_(None), Job.finished_at.is_(None))
)


class QuotaError(ConflictError):
    """The token would have more tasks queued than it may."""


def admit(connection: Connection, holder: Holder, workload: Submission) -> None:
    """Check the workload, and declare its new clusters if the holder may."""
    _take_turn(connection, holder)
    check(connection, holder, workload)
    if holder.confined:
        _require_own_parcels(connection, holder, workload)
    else:
        topology.declare_new(connection, workload)


def admit_again(connection: Connection, holder: Holder, counts: Iterable[int]) -> None:
    """For a retry of subjobs with so many tasks."""
    _take_turn(connection, holder)
    _require_room(connection, holder, counts)


def check(connection: Connection, holder: Holder, workload: Submission) -> None:
    """What the holder's role and limit forbid. It only reads, so a dry run can ask too."""
    counts = (subjob.task_count for job in workload.jobs for subjob in job.subjobs)
    _require_room(connection, holder, counts)
    if holder.confined:
        _require_known_clusters(connection, workload)
        ownership.require(connection, holder, _earlier_inputs(workload), "take `inputs` from")


def _take_turn(connection: Connection, holder: Holder) -> None:
    """So that each of a limited token's submissions counts those before it."""
    if holder.max_queued is not None:
        connection.execute(select(Token.name).where(Token.name == holder.name).with_for_update())


def _require_room(connection: Connection, holder: Holder, counts: Iterable[int]) -> None:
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
    """Knowing a digest is no proof of having had the content. Nor is its presence given away."""
    named = {digest for job in workload.jobs for digest in parcels_of(job)}
    for digest in sorted(named - workload.contents.keys()):
        if not ownership.has_sent(connection, holder, digest):
            raise parcels.lacking(digest)


def _earlier_inputs(workload: Submission) -> set[int]:
    tasks = (task for job in workload.jobs for subjob in job.subjobs for task in subjob.tasks)
    named = (
        each for task in tasks if isinstance(task, model.Task) for each in task.inputs.values()
    )
    return {job for job in named if isinstance(job, int)}
