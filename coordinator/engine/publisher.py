"""Keeps each cluster's state in Redis up to date, and wakes the machines that have work."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from sigmaq.online.policy import ClusterOrder
from sigmaq_coordinator.engine.context import Context
from sigmaq_coordinator.engine.window import Window
from sigmaq_coordinator.state.clusters import Cluster
from sigmaq_db.topology import WorkerRecord
from sigmaq_workers.protocol.coordinator_link import Update
from sigmaq_workers.protocol.messages import StaleError
from sigmaq_workers.protocol.wakeups import Waker


@dataclass
class _Published:
    workers: dict[str, WorkerRecord] = field(default_factory=dict)
    version: int = 0
    window: Window | None = None
    primed: bool = False  # whether its machines have anything to go on with


class Publisher:
    def __init__(self, context: Context, waker: Waker) -> None:
        self._context, self._waker, self._ledger = context, waker, context.ledger
        self._published: dict[str, _Published] = {}

    def adopt(self, orders: Mapping[str, ClusterOrder]) -> None:
        self._begin_new_clusters()
        for name, published in self._published.items():
            order = orders.get(name)
            window = Window(self._ledger, order) if order and len(order.subjobs) else None
            if window or published.window:
                published.window, self._ledger.clusters[name].outdated = window, True

    def publish(self) -> None:
        self._begin_new_clusters()
        # An idle cluster first gets just enough to start, so that none waits for another's load.
        while due := [cluster for cluster in self._ledger.clusters.values() if self._due(cluster)]:
            for cluster in due:
                self._update(cluster, self._published[cluster.name])

    def audit(self) -> dict[str, int]:
        """Check that Redis holds what was published. Returns each cluster's latest report."""
        names, latest = list(self._published), {}
        for name, marks in zip(names, self._context.link.marks(names), strict=True):
            expected = self._context.epoch, self._published[name].version
            if (
                not marks
                or marks[:2] != expected
                or marks.seq < self._ledger.clusters[name].collected
            ):
                raise StaleError(f"Redis lost the state of cluster {name!r}")
            latest[name] = marks.seq
        return latest

    def _begin_new_clusters(self) -> None:
        context = self._context
        for name in self._ledger.clusters.keys() - self._published.keys():
            workers = self._ledger.clusters[name].workers
            roster = {id: list(worker.machines) for id, worker in workers.items()}
            context.link.reset(name, context.epoch, context.settings.lease, roster)
            self._published[name] = _Published()

    def _due(self, cluster: Cluster) -> bool:
        window = self._published[cluster.name].window
        runs_low = window and window.refill_after and cluster.starts >= window.refill_after
        return cluster.outdated or bool(runs_low)

    def _update(self, cluster: Cluster, published: _Published) -> None:
        context, update = self._context, Update(lanes=[], caps=[0])
        cluster.outdated, cluster.starts = False, 0
        self._describe_machines(cluster, published, update)
        update.doomed = list(cluster.closing)
        update.dropped = [subjob for subjob, seq in cluster.closing.items() if seq is None]
        if published.window and cluster.working and not cluster.unsynced:
            first = not published.primed
            published.window.fill(update, len(cluster.speeds), context.clock.now(), first)
            cluster.outdated = first and published.window.refill_after is not None
        published.version += 1
        receipt = context.link.publish(cluster.name, context.epoch, published.version, update)
        published.primed = any(update.lanes)
        cluster.closing.update(dict.fromkeys(update.dropped, receipt.seq))
        everyone = bool(update.dropped)
        check_in = cluster.workers.keys() if everyone else update.joined.keys()
        self._wake(cluster, set(receipt.idle) if published.primed else set(), check_in)

    def _describe_machines(self, cluster: Cluster, published: _Published, update: Update) -> None:
        before, now = published.workers, cluster.workers
        if before.keys() != now.keys():
            update.speeds = cluster.speeds
            update.joined = {id: list(now[id].machines) for id in now.keys() - before.keys()}
            update.vacated = [n for id in before.keys() - now.keys() for n in before[id].machines]
            published.workers = dict(now)

    def _wake(self, cluster: Cluster, idle: set[int], check_in: Collection[str]) -> None:
        for id, worker in cluster.workers.items():
            machines = [number for number in worker.machines if number in idle]
            if machines or id in check_in:
                self._waker.wake(worker.queue, machines, id in check_in)
