"""How much each batch and each token keeps in the database, for `--max-stored`.

The counts change in the transaction that stores or prunes the data, so that checking a limit reads
one row. Text and parcels count by their size, and each row of the record by a fixed amount. A
parcel counts once for a token, for as long as one of the token's jobs needs it. Whatever else
stores data for a job calls `add_for_subjobs`, or `add_parcels` for a parcel in `job_parcels`.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, bindparam, delete, exists, func, insert, select, update

from sigmaq_db.bulk import insert_rows, run_many
from sigmaq_db.models import Batch, BatchSize, Job, JobParcel, Parcel, Subjob, Token, TokenParcel
from sigmaq_db.reading import IDS, rows_for
from sigmaq_db.rows import JobRow, SubjobRow

# About what a job, a subjob, a dependency, a task with one attempt, or a further attempt takes.
ROW_BYTES = 200

OWNS_BATCH = (Batch.submitted_by == Token.name) & (Batch.id >= func.coalesce(Token.first_batch, 0))
_BATCHES_OF_SUBJOBS = (
    select(Subjob.id, Batch.id, Batch.submitted_by)
    .join_from(Subjob, Job)
    .join(Batch)
    .where(Subjob.id.in_(IDS))
)
_GROW_BATCH = "ON CONFLICT (batch_id) DO UPDATE SET size = batch_sizes.size + excluded.size"
_GROW_TOKEN = """
    UPDATE tokens SET stored_bytes = stored_bytes + ?
    WHERE name = ? AND coalesce(first_batch, 0) <= ?"""
_GROW_NAMED_TOKEN = "UPDATE tokens SET stored_bytes = stored_bytes + ? WHERE name = ?"
_STORED = select(Token.stored_bytes).where(Token.name == bindparam("name"))
_COUNTED_PARCELS = select(TokenParcel.digest).where(TokenParcel.digest.in_(IDS))
_IS_NEEDED = exists().where(
    JobParcel.digest == TokenParcel.digest,
    Job.id == JobParcel.job_id,
    Batch.id == Job.batch_id,
    Token.name == TokenParcel.token,
    OWNS_BATCH,
)


def size_of(*texts: str | None) -> int:
    return sum(len(text if text.isascii() else text.encode()) for text in texts if text)


def of_batch(
    jobs: Sequence[JobRow], subjobs: Sequence[SubjobRow], dependencies: int, action_bytes: int
) -> int:
    """What a new batch takes, apart from its parcels."""
    rows = len(jobs) + len(subjobs) + dependencies + sum(job.tasks_total for job in jobs)
    return ROW_BYTES * rows + action_bytes + size_of(*(subjob.any_of for subjob in subjobs))


def of_token(connection: Connection, name: str) -> int:
    return connection.scalar(_STORED, {"name": name}) or 0


def add(connection: Connection, sizes: Mapping[tuple[int, str], int]) -> None:
    """Add bytes to batches and their tokens. The keys of `sizes` are (batch id, submitter)."""
    batches = [(batch, size) for (batch, _), size in sizes.items()]
    insert_rows(connection, BatchSize, batches, _GROW_BATCH)
    run_many(connection, _GROW_TOKEN, [(size, name, id) for (id, name), size in sizes.items()])


def add_for_subjobs(connection: Connection, sizes: Mapping[int, int]) -> set[str]:
    """Add bytes, given by subjob id, to batches and tokens. Returns those tokens' names."""
    by_batch = Counter[tuple[int, str]]()
    changed = [subjob for subjob, size in sizes.items() if size]
    for subjob, batch, submitter in rows_for(connection, _BATCHES_OF_SUBJOBS, changed):
        by_batch[batch, submitter] += sizes[subjob]
    add(connection, by_batch)
    return {submitter for _, submitter in by_batch}


def uncounted(connection: Connection, name: str, parcels: Mapping[str, int]) -> dict[str, int]:
    """The sizes of those of the parcels that do not count for the token yet."""
    query = _COUNTED_PARCELS.where(TokenParcel.token == name)
    counted = {digest for (digest,) in rows_for(connection, query, parcels)}
    return {digest: size for digest, size in parcels.items() if digest not in counted}


def add_parcels(connection: Connection, name: str, parcels: Mapping[str, int]) -> None:
    """Count for the token each of the parcels, given as sizes by digest, that is new to it."""
    if parcels and _lock(connection, name):
        new = uncounted(connection, name, parcels)
        insert_rows(connection, TokenParcel, [(name, *parcel) for parcel in new.items()])
        run_many(connection, _GROW_NAMED_TOKEN, [(sum(new.values()), name)])


def remove_batches(connection: Connection, batches: Collection[int]) -> None:
    """Subtract the batches' bytes from their tokens. Call this before deleting the batches."""
    sizes = (
        select(-BatchSize.size, Batch.submitted_by, Batch.id)
        .join_from(BatchSize, Batch, Batch.id == BatchSize.batch_id)
        .where(Batch.id.in_(batches))
    )
    run_many(connection, _GROW_TOKEN, [tuple(row) for row in connection.execute(sizes)])
    connection.execute(delete(BatchSize).where(BatchSize.batch_id.in_(batches)))


def unneeded_parcels(connection: Connection) -> list[Any]:
    """Each token and digest of a parcel that counts for a token whose jobs no longer need it."""
    query = select(TokenParcel.token, TokenParcel.digest).where(~_IS_NEEDED)
    return list(connection.execute(query.order_by(TokenParcel.token)))


def remove_unneeded_parcels(connection: Connection, name: str, digests: Collection[str]) -> None:
    _lock(connection, name)
    unneeded = TokenParcel.token == name, TokenParcel.digest.in_(digests), ~_IS_NEEDED
    size = connection.scalar(select(func.sum(TokenParcel.size)).where(*unneeded)) or 0
    connection.execute(delete(TokenParcel).where(*unneeded))
    run_many(connection, _GROW_NAMED_TOKEN, [(-int(size), name)])


def recount(connection: Connection, name: str) -> None:
    """Compute a new token's stored bytes from scratch.

    Unless its role is `user`, a new token owns the jobs that were submitted under its name before.
    """
    own = select(Batch.id).where(Token.name == name, OWNS_BATCH)
    digests = select(JobParcel.digest).join(Job).where(Job.batch_id.in_(own))
    parcels: Any = (
        select(bindparam("token", name), Parcel.digest, func.sum(func.length(Parcel.content)))
        .where(Parcel.digest.in_(digests))
        .group_by(Parcel.digest)
    )
    connection.execute(delete(TokenParcel).where(TokenParcel.token == name))
    connection.execute(insert(TokenParcel).from_select(["token", "digest", "size"], parcels))
    totals = [
        select(func.sum(BatchSize.size)).where(BatchSize.batch_id.in_(own)),
        select(func.sum(TokenParcel.size)).where(TokenParcel.token == name),
    ]
    stored = sum(int(connection.scalar(total) or 0) for total in totals)
    connection.execute(update(Token).where(Token.name == name).values(stored_bytes=stored))


def _lock(connection: Connection, name: str) -> bool:
    """Lock the token's count. Returns False for the coordinator's own token, which has none."""
    return connection.scalar(_STORED.with_for_update(), {"name": name}) is not None
