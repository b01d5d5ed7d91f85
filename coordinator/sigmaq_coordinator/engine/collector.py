"""Records workers' reports, many to a transaction, and only then trims them from Redis."""

import logging
from collections import Counter

from sigmaq_coordinator.engine.context import Context
from sigmaq_coordinator.engine.intake import Intake
from sigmaq_coordinator.engine.screening import Quarantine, is_addressed, mended, pieces
from sigmaq_db import overruns, progress, topology
from sigmaq_db.database import Connection
from sigmaq_db.open_work import JobRecord
from sigmaq_workers.protocol.coordinator_link import Page
from sigmaq_workers.protocol.messages import Report, StaleError

log = logging.getLogger(__name__)

_PAGE = 1000  # reports


class Collector:
    def __init__(self, context: Context, intake: Intake, quarantine: Quarantine) -> None:
        self._quarantine = quarantine
        self._context = context
        self._intake = intake
        self._ledger = context.ledger

    def read(self) -> Page:
        return self._context.link.read(_PAGE)

    def collect(self, page: Page, tidy: bool) -> None:
        """Commit the page. With `tidy`, commit even if there are only notices to clear."""
        context, intake, quarantine = self._context, self._intake, self._quarantine
        now = context.clock.now()
        reports = [
            quarantine.screened(mended(report, self._ledger, now))
            for report in filter(is_addressed, page.reports)
        ]
        wanted = reports or intake.amendments_wait or self._ledger.can_settle()
        if wanted or (tidy and intake.has_notices_to_clear):
            if quarantine.searching:
                self._commit_piece_by_piece(reports)
            else:
                with quarantine.watching():
                    self._commit(reports)
            self._observe(reports)
        if page.last_id:
            heard = {report.cluster for report in reports} & self._ledger.clusters.keys()
            marks = {name: self._ledger.clusters[name].collected for name in heard}
            context.link.acknowledge(page.last_id, context.epoch, marks)

    def _commit(self, reports: list[Report]) -> None:
        with self._context.transaction() as connection:
            self._intake.amend(connection)
            for report in reports:
                self._apply(connection, report)
            now = self._context.clock.now()
            movable = {subjob.record.id for subjob in self._ledger.touched if subjob.is_movable}
            changes, closed = self._ledger.take_changes(now)
            ready = progress.record(connection, changes, now)
            overran = overruns.count_outcomes(connection, changes, now)
        self._intake.make_ready(ready)
        if overran or any(job.state == "failed" for job in changes.jobs):
            self._intake.amendments_wait = True  # SQL has ended jobs that the ledger still has.
        if changes.ended_tasks or any(job.finished_at is not None for job in changes.jobs):
            self._context.followers.recorded(changes.jobs)
        self._observe_jobs(closed)
        if movable:
            self._observe_movable(changes, movable)

    def _commit_piece_by_piece(self, reports: list[Report]) -> None:
        """Commit each outcome, start and progress alone, to find the one that failed a commit."""
        self._commit([])  # a failure that needs no report must not be blamed on one
        for report in reports:
            for piece, alone in pieces(report):
                with self._quarantine.watching(piece):
                    self._commit([alone])
            self._commit([report])
        self._quarantine.searching = False

    def _apply(self, connection: Connection, report: Report) -> None:
        ledger = self._ledger
        if not (cluster := ledger.clusters.get(report.cluster)):
            return
        current = report.epoch == self._context.epoch
        if current:
            if report.seq > cluster.collected + 1:
                raise StaleError(f"Redis lost reports from cluster {cluster.name!r}")
            cluster.collected = max(cluster.collected, report.seq)
        if not (worker := cluster.workers.get(report.worker)):
            return  # The worker has been removed, and its attempts were given to others.
        if not current and report.kind == "turn" and ledger.attempts.follows_a_gap(worker, report):
            # Earlier reports were lost. The worker's sync repeats them and this one, in order.
            return
        if report.kind == "announced":
            if current:
                ledger.worker_announced(worker, report.started)
            return
        for outcome in report.ended:
            ledger.attempts.end(worker, outcome, report.at)
        for start in report.started:
            ledger.attempts.start(worker, start)
        if current:
            # Returned tasks come first, as the same report may claim them again.
            ledger.handover.take_back(worker, report.returned)
            ledger.handover.expect(worker, report.claimed)
        for output in report.progress:
            ledger.attempts.show_progress(worker, output)
        if report.kind == "synced" and current:
            ledger.worker_synced(worker, report.started, report.at)
        # An earlier epoch's `left` no longer holds: the worker has a lease in this one.
        elif report.kind == "left" and current:
            log.info("worker %s left", worker.name, extra={"cluster": cluster.name})
            ledger.remove_worker(worker, report.at)
            topology.remove_worker(connection, worker.id)

    def _observe(self, reports: list[Report]) -> None:
        metrics = self._context.metrics
        if reports:
            metrics.report_lag.observe(max(0.0, self._context.clock.now() - reports[0].at))
        ends = Counter(
            (report.cluster, outcome.ending.state)
            for report in reports
            if report.kind == "turn"
            for outcome in report.ended
        )
        for labels, count in ends.items():
            metrics.attempts.labels(*labels).inc(count)

    def _observe_movable(self, changes: progress.Changes, subjobs: set[int]) -> None:
        ends = Counter(
            (attempt.cluster, attempt.state)
            for attempt in changes.attempts.values()
            if attempt.subjob_id in subjobs and attempt.state != "running"
        )
        for labels, count in ends.items():
            self._context.metrics.movable_attempts.labels(*labels).inc(count)

    def _observe_jobs(self, closed: list[JobRecord]) -> None:
        metrics = self._context.metrics
        for job in closed:
            level = logging.DEBUG if job.state == "succeeded" else logging.INFO
            log.log(level, "job %s", job.state, extra={"job": job.id})
            if job.state == "succeeded":
                metrics.flow.observe((job.finished_at or 0.0) - job.submitted_at - job.release)
