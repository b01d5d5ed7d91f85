"""Gives a lease to each worker that announces itself, and ends those that have run out."""

import logging
import time
from dataclasses import dataclass

from sigmaq_coordinator.engine.context import Context
from sigmaq_db import topology
from sigmaq_db.topology import WorkerRecord
from sigmaq_workers.protocol.messages import Hello

log = logging.getLogger(__name__)

PASSES_PER_LEASE = 8


@dataclass
class _Watch:
    last: Hello | None
    silence: float = 0.0


class Leases:
    """Silence is counted only while this coordinator listens, so that no worker is blamed for an
    absence of the coordinator's or Redis's, and no two clocks are compared."""

    def __init__(self, context: Context) -> None:
        self._context, self._ledger = context, context.ledger
        self._watches: dict[str, _Watch] = {}
        self._looked_at = time.monotonic()

    def review(self) -> None:
        hellos, lease = self._context.link.hellos(), self._context.settings.lease
        now = time.monotonic()
        listened, self._looked_at = min(now - self._looked_at, lease / 4), now
        joined = {
            id: w for each in self._ledger.clusters.values() for id, w in each.workers.items()
        }
        known: dict[str, Hello | WorkerRecord] = {**hellos, **joined}
        self._watches = {id: self._watches.get(id) or _Watch(None) for id in known}
        for id, watch in self._watches.items():
            hello = hellos.get(id)
            if hello and hello != watch.last:
                watch.last, watch.silence = hello, 0.0
                if id not in joined:
                    self._welcome(hello)
            else:
                watch.silence += listened
                if watch.silence >= lease:
                    self._expel(id, known[id], hello)
                    watch.silence = 0.0

    def _welcome(self, hello: Hello) -> None:
        cluster = self._ledger.cluster(hello.cluster)
        if hello.admitted:
            return  # it lost its lease: the cluster's state tells it so, and it comes back anew
        machines = dict(zip(cluster.free_numbers(len(hello.speeds)), hello.speeds, strict=True))
        about = hello.id, hello.cluster, hello.name, hello.queue, hello.allows
        worker = WorkerRecord(*about, self._context.clock.now(), machines)
        with self._context.transaction() as connection:
            topology.add_worker(connection, worker, [*cluster.speeds.values(), *hello.speeds])
        self._ledger.add_worker(worker)
        log.info("worker %s joined", worker.name, extra={"cluster": cluster.name})

    def _expel(self, id: str, worker: Hello | WorkerRecord, last: Hello | None) -> None:
        context = self._context
        if context.link.expel(worker.cluster, context.epoch, id, worker.queue, last):
            log.warning("worker %s lost its lease", worker.name, extra={"cluster": worker.cluster})
            context.metrics.leases_lost.labels(worker.cluster).inc()
