"""Brings what the API has committed into the ledger, in steps short enough to hold nobody up."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import groupby, islice
from operator import attrgetter

from sigmaq_coordinator.engine.context import Context
from sigmaq_db import notices, open_work, tokens, topology
from sigmaq_db.database import Connection
from sigmaq_db.open_work import BatchSize, JobRecord, Reading
from sigmaq_db.pipelines import readiness
from sigmaq_db.pipelines.inputs import Specs

_SMALL_BATCH_JOBS, _SMALL_BATCH_TASKS = 1000, 25_000  # Such a batch is read in one go.
_READING_SECONDS = 0.02  # One pass of the engine spends about this long on larger batches.
_AMENDED_IN_A_PASS = 500


@dataclass
class _Incoming:
    """A batch that SQL has and the ledger does not have yet."""

    size: BatchSize
    reading: Reading | None = None
    jobs: list[JobRecord] | None = None  # These are set once the batch has been read.


class Intake:
    def __init__(self, context: Context, covered: Iterable[notices.Notice]) -> None:
        """`covered` are the notices whose changes the ledger was built with."""
        self._context = context
        self._ledger = context.ledger
        self._handled = {notice.id for notice in covered if notice.kind != "job"}
        # These are in the order of their notices, which puts parents first. Ids do not: a large
        # batch gets its id early, and may come to wait for a retry that was accepted meanwhile.
        self._incoming: list[_Incoming] = []
        # An incoming batch is read from a snapshot, so later changes to its jobs are kept for it.
        self._amended_early: set[int] = set()
        self._ready_early: dict[int, Specs] = {}
        self._amended: set[int] = set()
        self.amendments_wait = True
        with context.database.read() as connection:
            # The first batch should not have to wait for these queries to be compiled.
            open_work.batch_sizes(connection, [0])
            open_work.new_jobs(connection, [0])

    @property
    def has_notices_to_clear(self) -> bool:
        return bool(self._handled)

    @property
    def is_reading(self) -> bool:
        return bool(self._incoming)

    def read(self) -> None:
        """Take in new clusters and small batches, and note the large ones. It takes no lock."""
        with self._context.database.read() as connection:
            news = [each for each in notices.outline(connection) if each.id not in self._handled]
            kinds = {notice.kind for notice in news}
            if "clusters" in kinds:
                self._ledger.set_clusters(topology.clusters(connection))
            if self._context.settings.policy.fair_share:
                self._ledger.set_shares(tokens.shares(connection))
            batches = [notice.subject for notice in news if notice.kind == "batch"]
            sizes = open_work.batch_sizes(connection, batches)
            jobs = open_work.new_jobs(connection, [size.id for size in sizes if _is_small(size)])
        by_batch = {id: list(group) for id, group in groupby(jobs, attrgetter("batch_id"))}
        for size in sizes:
            if _is_small(size):
                self._incoming.append(_Incoming(size, jobs=by_batch.get(size.id, [])))
            else:
                self._incoming.append(_Incoming(size, reading=self._read_in_steps(size.id)))
        self._admit()
        self._handled.update(notice.id for notice in news if notice.kind != "job")
        self.amendments_wait |= "job" in kinds

    def read_on(self) -> None:
        """Spend a moment on reading the smallest of the large batches that are still unread."""
        unread = (batch for batch in self._incoming if batch.jobs is None)
        batch = min(unread, key=lambda batch: batch.size.tasks, default=None)
        if not (batch and batch.reading):
            return
        until = time.monotonic() + _READING_SECONDS
        try:
            while time.monotonic() < until:
                next(batch.reading)
        except StopIteration as end:
            batch.jobs = end.value
            self._admit()

    def amend(self, connection: Connection) -> None:
        """Follow cancellations and new weights, under the lock that decides them against ends.

        One request can cancel any number of jobs, so only some are followed in each pass. The rest
        have no task in Redis, and are withheld from it until their turn.
        """
        posted = notices.changed_jobs(connection)
        self._amended.update(posted.values())
        withheld = self._ledger.withheld
        due = set(islice(withheld, _AMENDED_IN_A_PASS))
        for job in self._amended:
            if self._is_incoming(job):
                self._amended_early.add(job)
            elif len(due) >= _AMENDED_IN_A_PASS and self._ledger.is_undispatched(job):
                withheld.add(job)
            else:
                due.add(job)
        self._amended.clear()
        withheld -= due
        for controls in open_work.job_controls(connection, due):
            self._ledger.amend(*controls)
        if posted:  # A notice is also posted for a job whose results have been indexed as an input.
            self.make_ready(readiness.release_indexed(connection, self._context.clock.now()))
        # Withheld jobs need no notice: a new epoch reads every unsettled job's state from SQL.
        notices.clear(connection, self._handled.union(posted))
        self._handled.clear()
        self.amendments_wait = bool(withheld)

    def make_ready(self, jobs: Mapping[int, Specs]) -> None:
        """Unblock jobs whose parents have ended, or remember to if they are still being read."""
        for job, specs in jobs.items():
            if self._is_incoming(job):
                self._ready_early[job] = specs
            else:
                self._ledger.make_ready(job, specs)

    def close(self) -> None:
        for batch in self._incoming:
            if batch.reading:
                batch.reading.close()

    def _read_in_steps(self, batch: int) -> Reading:
        with self._context.database.read() as connection:
            return (yield from open_work.read_in_steps(connection, batch))

    def _admit(self) -> None:
        """Add the batches that have been read, except those that wait for jobs still to come.

        The planner learns what a job waits for when it is added, so parents must be added first.
        """
        admitted, kept = list[JobRecord](), list[_Incoming]()
        for batch in self._incoming:
            if batch.jobs is None or _waits_for_any(batch.jobs, kept):
                kept.append(batch)
            else:
                admitted += batch.jobs
        self._incoming = kept
        if not admitted:
            return
        self._ledger.add_jobs(sorted(admitted, key=attrgetter("id")), self._context.clock.now())
        ready, self._ready_early = self._ready_early, {}
        self.make_ready(ready)
        self._amended |= self._amended_early
        self._amended_early.clear()
        self.amendments_wait |= bool(self._amended)

    def _is_incoming(self, job: int) -> bool:
        return any(job in batch.size.jobs for batch in self._incoming)


def _is_small(size: BatchSize) -> bool:
    return len(size.jobs) <= _SMALL_BATCH_JOBS and size.tasks <= _SMALL_BATCH_TASKS


def _waits_for_any(jobs: list[JobRecord], batches: list[_Incoming]) -> bool:
    return any(
        parent in batch.size.jobs for batch in batches for job in jobs for parent in job.parents
    )
