"""Records workers' reports, many to a transaction, and only then trims them from Redis."""

import logging
from collections import Counter

from sigmaq_coordinator.engine.context import Context
from sigmaq_coordinator.engine.intake import Intake
from sigmaq_db import progress, topology
from sigmaq_db.database import Connection
from sigmaq_db.open_work import JobRecord
from sigmaq_workers.protocol.coordinator_link import Page
from sigmaq_workers.protocol.messages import Report, StaleError

log = logging.getLogger(__name__)

_PAGE = 1000


class Collector:
    def __init__(self, context: Context, intake: Intake) -> None:
        self._context, self._intake, self._ledger = context, intake, context.ledger

    def read(self) -> Page:
        return self._context.link.read(_PAGE)

    def collect(self, page: Page, tidy: bool) -> None:
        """Commit the page. With `tidy`, commit even if there are only notices to clear."""
        context, intake = self._context, self._intake
        wanted = page.reports or intake.amendments_wait or self._ledger.can_settle()
        if wanted or (tidy and intake.has_notices_to_clear):
            with context.transaction() as connection:
                intake.amend(connection)
                for report in page.reports:
                    self._apply(connection, report)
                changes, closed = self._ledger.take_changes(context.clock.now())
                progress.record(connection, changes)
            self._observe(page, closed)
        if page.last_id:
            heard = {report.cluster for report in page.reports} & self._ledger.clusters.keys()
            marks = {name: self._ledger.clusters[name].collected for name in heard}
            context.link.acknowledge(page.last_id, context.epoch, marks)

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
            return  # its attempts were given to others
        for outcome in report.ended:
            ledger.end(worker, outcome, report.at)
        for start in report.started:
            ledger.start(worker, start)
        for output in report.progress:
            ledger.show_progress(worker, output)
        if report.kind == "synced" and current:
            ledger.confirm(worker, report.started, report.at)
        # An earlier epoch's `left` no longer holds: the worker has a lease in this one.
        elif report.kind == "left" and current:
            log.info("worker %s left", worker.name, extra={"cluster": cluster.name})
            ledger.remove_worker(worker, report.at)
            topology.remove_worker(connection, worker.id)

    def _observe(self, page: Page, closed: list[JobRecord]) -> None:
        metrics = self._context.metrics
        if page.reports:
            metrics.report_lag.observe(max(0.0, self._context.clock.now() - page.reports[0].at))
        ends = Counter(
            (report.cluster, outcome.ending.state)
            for report in page.reports
            if report.kind == "turn"
            for outcome in report.ended
        )
        for labels, count in ends.items():
            metrics.attempts.labels(*labels).inc(count)
        for job in closed:
            level = logging.DEBUG if job.state == "succeeded" else logging.INFO
            log.log(level, "job %s", job.state, extra={"job": job.id})
            if job.state == "succeeded":
                metrics.flow.observe((job.finished_at or 0.0) - job.submitted_at - job.release)
