"""Gives a lease to each worker that announces itself, and ends those that have run out."""

import logging
import time
from dataclasses import dataclass

from sigmaq_coordinator.engine.context import Context
from sigmaq_db import topology
from sigmaq_db.topology import WorkerRecord
from sigmaq_workers.protocol.messages import SERVED_PROTOCOLS, Hello

log = logging.getLogger(__name__)

PASSES_PER_LEASE = 8
_LEASES_TO_SYNC = 2  # a worker that keeps its cluster waiting for longer is taken out


@dataclass
class _Watch:
    last: bytes = b""  # its latest heartbeat
    silence: float = 0.0
    unsynced: float = 0.0  # seconds for which its cluster has waited for it


class Leases:
    """Admits new workers, and expels those whose heartbeats have stopped.

    Silence is counted only while this coordinator listens, so that no worker is blamed for an
    outage of the coordinator or of Redis, and no two clocks are compared.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._ledger = context.ledger
        self._watches: dict[str, _Watch] = {}
        self._looked_at = time.monotonic()
        self._had_leases: set[str] = set()
        for cluster in self._ledger.clusters.values():
            for worker in cluster.workers.values():
                _warn_if_outdated(worker)

    def review(self, caught_up: bool) -> None:
        """Read the heartbeats, and admit or expel workers.

        `caught_up` says that all reports have been read. Only then does time count against a worker
        that has yet to sync.
        """
        heard, lease = self._context.link.heartbeats(), self._context.settings.lease
        now = time.monotonic()
        listened = 0.0 if self._context.deaf.is_set() else min(now - self._looked_at, lease / 4)
        self._looked_at = now
        clusters = self._ledger.clusters.values()
        joined = {id: worker for cluster in clusters for id, worker in cluster.workers.items()}
        unsynced = {id for cluster in clusters for id in cluster.unsynced if caught_up}
        known = {id: heartbeat.hello for id, heartbeat in heard.items()} | joined
        self._watches = {id: self._watches.get(id) or _Watch() for id in known}
        for id, watch in self._watches.items():
            text = heard[id].text if id in heard else b""
            watch.silence += listened
            watch.unsynced += listened if id in unsynced else 0.0
            if text and text != watch.last:
                watch.last = text
                watch.silence = 0.0
                # A worker that has just been removed is not admitted until the next review, because
                # the publisher must see that it has gone.
                if id not in joined and id not in self._had_leases:
                    self._welcome(heard[id].hello)
            if watch.silence >= lease:
                self._expel(known[id], "lost its lease", unless_changed=text)
                watch.silence = 0.0
            elif watch.unsynced >= _LEASES_TO_SYNC * lease:
                self._expel(known[id], "did not say what it had run, and lost its lease")
                watch.unsynced = 0.0
        self._had_leases = {id for cluster in clusters for id in cluster.workers}

    def _welcome(self, hello: Hello) -> None:
        cluster = self._ledger.cluster(hello.cluster)
        if hello.admitted:
            # The worker has lost its lease. It learns so from the cluster's state, and joins anew.
            return
        now = self._context.clock.now()
        worker = WorkerRecord(
            id=hello.id,
            cluster=hello.cluster,
            name=hello.name,
            queue=hello.queue,
            allows=hello.allows,
            joined_at=now,
            protocol=hello.protocol,
            version=hello.version,
            memory=hello.memory,
            gpus=hello.gpus,
            ends_at=None if hello.lifetime is None else now + hello.lifetime,
            machines=dict(zip(cluster.free_numbers(len(hello.speeds)), hello.speeds, strict=True)),
        )
        with self._context.transaction() as connection:
            topology.add_worker(connection, worker, [*cluster.speeds().values(), *hello.speeds])
        self._ledger.add_worker(worker)
        log.info("worker %s joined", worker.name, extra={"cluster": cluster.name})
        _warn_if_outdated(worker)

    def _expel(
        self, worker: Hello | WorkerRecord, why: str, unless_changed: bytes | None = None
    ) -> None:
        context, cluster = self._context, worker.cluster
        if context.link.expel(cluster, context.epoch, worker.id, worker.queue, unless_changed):
            log.warning("worker %s %s", worker.name, why, extra={"cluster": cluster})
            context.metrics.leases_lost.labels(cluster).inc()


def _warn_if_outdated(worker: WorkerRecord) -> None:
    if worker.protocol not in SERVED_PROTOCOLS:
        message = "worker %s gets no tasks: it needs an upgrade to the coordinator's release"
        log.warning(message, worker.name, extra={"cluster": worker.cluster})
