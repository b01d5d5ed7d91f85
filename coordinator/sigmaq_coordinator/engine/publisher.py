"""Keeps each cluster's state in Redis up to date, and wakes the machines that have work."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from sigmaq.planning.decision import ClusterOrder
from sigmaq_coordinator.engine.context import Context
from sigmaq_coordinator.engine.window import Window
from sigmaq_coordinator.state.clusters import Cluster
from sigmaq_db.topology import WorkerRecord
from sigmaq_workers.protocol.coordinator_link import Update
from sigmaq_workers.protocol.messages import StaleError
from sigmaq_workers.protocol.wakeups import Waker


class _Order(NamedTuple):
    """What an update tells machines, apart from tasks."""

    subjobs: list[tuple[int, int]]  # first to last, each with its grade
    caps: list[int]
    doomed: list[int]

    @classmethod
    def of(cls, update: Update) -> "_Order":
        lanes = enumerate(update.lanes)
        ranked = sorted((rank, id, grade) for grade, lane in lanes for rank, id, _ in lane)
        return cls([(id, grade) for _, id, grade in ranked], update.caps, update.doomed)


@dataclass
class _Published:
    workers: dict[str, WorkerRecord] = field(default_factory=dict)
    version: int = 0
    window: Window | None = None
    order: _Order = field(default_factory=lambda: _Order([], [], []))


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
        standing = self._standing(published.order)
        if published.window and cluster.working and not cluster.unsynced:
            first = not standing.subjobs
            published.window.fill(update, len(cluster.speeds), context.clock.now(), first)
            cluster.outdated = first and published.window.refill_after is not None
        order = _Order.of(update)
        may_start = _may_start(cluster, update, standing, order)
        if order == standing and not (may_start or update.dropped):
            return  # most plans leave most clusters as they were
        published.version, published.order = published.version + 1, order
        receipt = context.link.publish(cluster.name, context.epoch, published.version, update)
        cluster.closing.update(dict.fromkeys(update.dropped, receipt.seq))
        check_in = cluster.workers.keys() if update.dropped else update.joined.keys()
        self._wake(cluster, set(receipt.idle) if order.subjobs and may_start else set(), check_in)

    def _standing(self, order: _Order) -> _Order:
        """What is left of a published order."""
        known = self._ledger.subjobs
        left = [each for each in order.subjobs if each[0] in known and known[each[0]].queued]
        return order._replace(subjobs=left)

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


def _may_start(cluster: Cluster, update: Update, before: _Order, after: _Order) -> bool:
    """Whether a machine that found nothing to take might now. A new order alone does not change
    that, unless speeds differ: then it changes what a slow machine leaves to a faster one."""
    gained = update.loads or set(after.subjobs).difference(before.subjobs)
    reshaped = update.speeds is not None or after.caps != before.caps
    return bool(gained) or reshaped or len(set(cluster.speeds.values())) > 1
