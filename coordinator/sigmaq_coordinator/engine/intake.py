"""Brings what the API has committed into the ledger."""

from collections.abc import Iterable

from sigmaq_coordinator.engine.context import Context
from sigmaq_db import notices, open_work, tokens, topology
from sigmaq_db.database import Connection


class Intake:
    def __init__(self, context: Context, covered: Iterable[notices.Notice]) -> None:
        self._context = context
        self._handled = {notice.id for notice in covered if notice.kind != "job"}
        self.amendments_wait = True
        with context.database.read() as connection:
            open_work.new_jobs(connection, [0])  # so that no first batch waits for SQL to compile

    @property
    def has_notices_to_clear(self) -> bool:
        return bool(self._handled)

    def read(self) -> None:
        """Load new batches and clusters. It takes no lock, as a large batch takes a while."""
        ledger = self._context.ledger
        with self._context.database.read() as connection:
            news = [each for each in notices.pending(connection) if each.id not in self._handled]
            kinds = {notice.kind for notice in news}
            if "clusters" in kinds:
                ledger.set_clusters(topology.clusters(connection))
            if self._context.settings.policy.fair_share:
                ledger.set_shares(tokens.shares(connection))
            batches = [notice.subject for notice in news if notice.kind == "batch"]
            jobs = open_work.new_jobs(connection, batches)
        if jobs:
            ledger.add_jobs(jobs, self._context.clock.now())
        self._handled.update(notice.id for notice in news if notice.kind != "job")
        self.amendments_wait = "job" in kinds

    def amend(self, connection: Connection) -> None:
        """Follow cancellations and new weights, under the lock that decides them against ends."""
        amended = [notice for notice in notices.pending(connection) if notice.kind == "job"]
        for controls in open_work.job_controls(connection, {each.subject for each in amended}):
            self._context.ledger.amend(*controls)
        notices.clear(connection, self._handled.union(notice.id for notice in amended))
        self._handled.clear()
        self.amendments_wait = False
