"""Pruning old work, in whole batches so that no objective is left half true.

Deleting a batch's own row takes all of it out of the record at once. `erasing` then deletes what
lay below that row, in pieces.
"""

from collections import defaultdict
from collections.abc import Collection
from functools import partial
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, case, delete, exists, func, or_, select, true
from sqlalchemy.orm import aliased

from sigmaq_db import audit, counters, disk, erasing, staging, stored_bytes
from sigmaq_db.bulk import chunks, insert_rows
from sigmaq_db.database import Database
from sigmaq_db.models import Batch, Dependency, Job, PrunedBatch, ResultList, StagedBatch
from sigmaq_db.pipelines import graph
from sigmaq_db.reading import IDS, rows_for

_BATCHES_AT_ONCE = 1000
_BATCHES_OF_JOBS = select(Job.id, Job.batch_id).where(Job.id.in_(IDS))


class Pruned(NamedTuple):
    batches: int
    jobs: int


def prune(database: Database, before: float, dry_run: bool, now: float | None = None) -> Pruned:
    """Delete the batches whose jobs had all ended by `before`, and that no later job needs.

    What abandoned submissions have left goes too. Their age is judged at `now`, or else `before`.
    """
    with database.read() as connection:
        choice = _Choice(connection, before)
    if dry_run:
        return Pruned(len(choice.old), sum(choice.old.values()))
    batches = jobs = 0
    # The newest go first, so that a crash leaves no job without the earlier ones that it needs.
    for group in chunks(sorted(choice.old, reverse=True), _BATCHES_AT_ONCE):
        gone = disk.write_urgently(database, partial(_remove, choice=choice, batches=group))
        batches += len(gone)
        jobs += sum(choice.old[batch] for batch in gone)
    disk.write_urgently(database, lambda connection: audit.forget_clusters(connection, before))
    erasing.erase_pruned(database)
    erasing.erase_unneeded_parcels(database)
    staging.discard_abandoned(database, now or before)
    disk.give_back(database)
    return Pruned(batches, jobs)


class _Choice:
    """The batches to prune. They are chosen from one snapshot, and `renew` corrects the choice."""

    def __init__(self, connection: Connection, before: float) -> None:
        self._before = before
        self._first_unseen = _first_unwritten_batch(connection)
        self._inputs = _inputs_of_retryable_jobs(connection)
        recent = func.max(case((_too_recent(before), 1), else_=0))
        ended = select(Job.batch_id, func.count()).join(Batch).group_by(Job.batch_id)
        # By batch, how many jobs it has.
        self.old: dict[int, int] = dict(connection.execute(ended.having(recent == 0)).all())
        self._spare(_needed(connection, before, among=true()) | (self._inputs.keys() - self.old))

    def renew(self, connection: Connection) -> None:
        """Keep the batches that are needed by jobs submitted since the last check."""
        self._spare(_needed(connection, self._before, among=Job.batch_id >= self._first_unseen))
        self._first_unseen = _first_unwritten_batch(connection)

    def _spare(self, batches: set[int]) -> None:
        """Take these batches out of the choice, and also those whose results their retries need."""
        while batches:
            self.old.pop(batch := batches.pop(), None)
            batches |= self._inputs.pop(batch, set())


def _remove(connection: Connection, choice: _Choice, batches: list[int]) -> list[int]:
    """Delete the rows of those of the batches that may still be pruned, and return their ids."""
    # The lock keeps a retry or a child of these jobs from being stored meanwhile.
    counters.lock_jobs(connection)
    choice.renew(connection)
    wanted = [batch for batch in batches if batch in choice.old]
    gone = list(connection.scalars(select(Batch.id).where(Batch.id.in_(wanted))))
    stored_bytes.remove_batches(connection, gone)
    connection.execute(delete(Batch).where(Batch.id.in_(gone)))
    insert_rows(connection, PrunedBatch, [(batch,) for batch in gone])
    return gone


def _first_unwritten_batch(connection: Connection) -> int:
    """Return the lowest id that a batch accepted from now on can have."""
    # In the other order, a batch whose staging began between the two reads would be missed.
    unallocated = counters.next_batch(connection)
    staged = connection.scalar(select(func.min(StagedBatch.id)))
    return min(unallocated, staged or unallocated)


def _too_recent(before: float) -> ColumnElement[bool]:
    return or_(Job.settled_at.is_(None), Job.finished_at > before)


def _needed(connection: Connection, before: float, among: ColumnElement[bool]) -> set[int]:
    """Return the batches that unsettled or recent jobs need for their parents or as retries."""
    later = among & _too_recent(before)
    parent = aliased(Job)
    parents = (
        select(parent.id)
        .join_from(Dependency, Job, Job.id == Dependency.job_id)
        .join(parent, parent.id == Dependency.parent_id)
        .where(later, or_(parent.batch_id != Job.batch_id, parent.retry_of.is_not(None)))
    )
    retries = select(Job.id).where(Job.retry_of.is_not(None), later)
    lines = _batches_of_lineages(connection, set(connection.scalars(parents.union(retries))))
    return set().union(*lines.values())


def _inputs_of_retryable_jobs(connection: Connection) -> dict[int, set[int]]:
    """By batch: the batches with the results that a retry of one of its jobs would read again."""
    retry = aliased(Job)
    takers = (
        select(Job.batch_id, Dependency.parent_id)
        .join_from(Job, Dependency, Dependency.job_id == Job.id)
        .join(Batch)
        .join(ResultList, ResultList.job_id == Dependency.parent_id)
        .where(Job.state.in_(["failed", "cancelled"]), ~exists().where(retry.retry_of == Job.id))
        .distinct()
    )
    pairs = connection.execute(takers).all()
    lines = _batches_of_lineages(connection, {parent for _, parent in pairs})
    inputs = defaultdict[int, set[int]](set)
    for batch, parent in pairs:
        inputs[batch] |= lines[parent]
    return dict(inputs)


def _batches_of_lineages(connection: Connection, jobs: Collection[int]) -> dict[int, set[int]]:
    """For each job, its batch and those of the jobs that it retries."""
    lines = graph.lineages(connection, jobs)
    members = {member for line in lines.values() for member in line}
    batch_of = dict(map(tuple, rows_for(connection, _BATCHES_OF_JOBS, members)))
    return {job: {batch_of[m] for m in line if m in batch_of} for job, line in lines.items()}
