"""Builds a ledger from what SQL holds."""

from sigmaq.backlog.backlog import Backlog
from sigmaq_coordinator.settings import Settings
from sigmaq_coordinator.state.ledger import Ledger
from sigmaq_db import machine_use, open_work, tokens, topology
from sigmaq_db.database import Connection


def load_ledger(connection: Connection, settings: Settings, now: float) -> Ledger:
    ledger = Ledger(Backlog(settings.policy), settings.lease)
    for kind, stated, work in open_work.recent_durations(connection):
        ledger.backlog.history.remember(kind, stated, work)
    ledger.set_clusters(topology.clusters(connection))
    for worker in topology.workers(connection):
        ledger.add_worker(worker)
        ledger.clusters[worker.cluster].unsynced.add(worker.id)
    ledger.add_jobs(open_work.unsettled_jobs(connection), now)
    ledger.set_shares(tokens.shares(connection))
    ledger.use.restore(machine_use.load(connection), now)
    return ledger
