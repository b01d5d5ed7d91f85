"""Keeps each cluster's state in Redis up to date, and wakes the machines that have work."""

import math
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from sigmaq.planning.decision import ClusterOrder
from sigmaq_coordinator.engine.context import Context
from sigmaq_coordinator.engine.dividing import divide
from sigmaq_coordinator.engine.window import Fronts, Window
from sigmaq_coordinator.state.clusters import Cluster
from sigmaq_coordinator.state.work import Stage
from sigmaq_db.topology import WorkerRecord
from sigmaq_workers.protocol.coordinator_link import Allotment, Exclusions, HostEntry, Update
from sigmaq_workers.protocol.messages import StaleError
from sigmaq_workers.protocol.wakeups import Waker

# Workers give their prefetched tasks back only if the order changes within this many subjobs of its
# front.
_FRONT = 256
# A window is refilled this often, as its tasks may have become too long for the workers' remaining
# lifetimes.
_REVIEW_SECONDS = 5.0


class _Order(NamedTuple):
    """What an update tells machines, apart from tasks."""

    subjobs: list[tuple[int, int]]  # first to last, each with its grade
    caps: list[int]
    cancelled: list[int]
    shares: list[Allotment]

    @classmethod
    def of(cls, update: Update) -> "_Order":
        lanes = enumerate(update.lanes)
        ranked = sorted((rank, id, grade) for grade, lane in lanes for rank, id, *_ in lane)
        return cls(
            [(id, grade) for _, id, grade in ranked], update.caps, update.cancelled, update.shares
        )


@dataclass
class _Published:
    """What Redis was last told about one cluster."""

    workers: dict[str, WorkerRecord] = field(default_factory=dict)
    version: int = 0
    window: Window | None = None
    order: _Order = field(default_factory=lambda: _Order([], [], [], []))
    exclusions: dict[str, Exclusions] = field(default_factory=dict)
    review_at: float = math.inf


class Publisher:
    def __init__(self, context: Context, waker: Waker) -> None:
        self._context = context
        self._waker = waker
        self._ledger = context.ledger
        self._published: dict[str, _Published] = {}
        self._began = 0.0  # This is when the latest round of updates began.

    def adopt(self, orders: Mapping[str, ClusterOrder]) -> None:
        """Replace each cluster's window with one on its new order. `publish` then sends it."""
        self._begin_new_clusters()
        by_user = self._context.settings.policy.fair_share
        for name, published in self._published.items():
            cluster, order = self._ledger.clusters[name], orders.get(name)
            pending = order and len(order.subjobs)
            window = Window(self._ledger, cluster, order, by_user) if order and pending else None
            if window or published.window:
                published.window = window
                cluster.outdated = True

    def publish(self) -> None:
        self._begin_new_clusters()
        self._began = time.monotonic()
        # An idle cluster first gets just enough to start, so that none waits for another's load.
        while due := [cluster for cluster in self._ledger.clusters.values() if self._due(cluster)]:
            for cluster in sorted(due, key=_appeal, reverse=True):
                self._update(cluster, self._published[cluster.name])

    def audit(self) -> dict[str, int]:
        """Check that Redis holds what was published. Returns each cluster's latest report."""
        names, latest = list(self._published), {}
        for name, marks in zip(names, self._context.link.marks(names), strict=True):
            if (
                not marks
                or marks.epoch != self._context.epoch
                or marks.version != self._published[name].version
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
        published = self._published[cluster.name]
        if cluster.outdated or not (published.window and published.window.refill_after):
            return cluster.outdated
        runs_low = cluster.taken >= published.window.refill_after
        return runs_low or published.review_at <= self._began

    def _update(self, cluster: Cluster, published: _Published) -> None:
        context, update = self._context, Update(lanes=[], caps=[0])
        cluster.outdated = False
        cluster.taken = 0
        published.review_at = self._began + _REVIEW_SECONDS if cluster.has_lifetimes else math.inf
        self._describe_machines(cluster, published, update)
        self._describe_stops(cluster, update)
        if published.window:
            published.window.unblock(cluster.unblocked)
        cluster.unblocked.clear()
        remaining = self._remaining(published.order)
        fronts: Fronts = {}
        if published.window and cluster.working and not cluster.unsynced:
            first = not remaining.subjobs
            fronts = published.window.fill(
                update, len(cluster.speeds()), context.clock.now(), first
            )
            cluster.outdated = first and published.window.refill_after is not None
        if context.settings.policy.fair_share:
            divide(self._ledger, cluster, fronts, update)
        self._describe_exclusions(cluster, published, update)
        order = _Order.of(update)
        may_start = _may_start(cluster, update, remaining, order)
        cluster.gained = False
        front = remaining.subjobs[:_FRONT]
        update.reorders = (
            bool(update.dropped or update.exclusions) or order.subjobs[: len(front)] != front
        )
        if order == remaining and not (may_start or update.dropped):
            return  # most plans leave most clusters as they were
        published.version += 1
        published.order = order
        receipt = context.link.publish(cluster.name, context.epoch, published.version, update)
        cluster.closing.update(dict.fromkeys(update.dropped, receipt.seq))
        self._share_loads(cluster, update)
        check_in = cluster.workers.keys() if update.dropped else update.joined
        self._wake(cluster, set(receipt.idle) if order.subjobs and may_start else set(), check_in)

    def _share_loads(self, cluster: Cluster, update: Update) -> None:
        """Mark for an update the other clusters that may run the movable tasks just loaded."""
        known = self._ledger.subjobs
        for sites in {known[load.subjob].record.sites for load in update.loads if load.movable}:
            for other in self._ledger.clusters.at(sites):
                if other is not cluster:
                    other.gained = other.outdated = True

    def _remaining(self, order: _Order) -> _Order:
        """Return a published order without the subjobs that no longer have queued tasks."""
        known = self._ledger.subjobs
        left = [(id, grade) for id, grade in order.subjobs if id in known and known[id].queued]
        return order._replace(subjobs=left)

    def _describe_machines(self, cluster: Cluster, published: _Published, update: Update) -> None:
        before, now = published.workers, cluster.workers
        if before.keys() != now.keys():
            update.hosts = [
                HostEntry(id, worker.machines, worker.memory, worker.gpus, worker.ends_at)
                for id, worker in now.items()
            ]
            update.joined = now.keys() - before.keys()
            update.vacated = [n for id in before.keys() - now.keys() for n in before[id].machines]
            published.workers = dict(now)

    def _describe_stops(self, cluster: Cluster, update: Update) -> None:
        for id, seq in cluster.closing.items():
            if may_run := self._may_run(id):
                update.cancelled.append(id)
            if seq is None and (may_run or self._ledger.subjobs[id].queue is not None):
                update.dropped.append(id)
            elif seq is None:  # Redis never had its tasks, so no report can take one
                cluster.closing[id] = 0

    def _describe_exclusions(self, cluster: Cluster, published: _Published, update: Update) -> None:
        known = self._ledger.subjobs
        subjobs = (known[entry.subjob] for lane in update.lanes for entry in lane)
        exclusions = self._ledger.eligibility.exclusions(cluster.name, subjobs)
        for worker in cluster.workers.keys() & (exclusions.keys() | published.exclusions.keys()):
            if exclusions.get(worker) != published.exclusions.get(worker):
                update.exclusions[worker] = exclusions.get(worker, {})
        published.exclusions = exclusions

    def _may_run(self, id: int) -> bool:
        subjob = self._ledger.subjobs[id]
        return subjob.may_be_running or subjob.tally[Stage.LOADED] > 0

    def _wake(self, cluster: Cluster, idle: set[int], check_in: Collection[str]) -> None:
        for id, worker in cluster.workers.items():
            machines = [number for number in worker.machines if number in idle]
            if machines or id in check_in:
                self._waker.wake(worker.queue, machines, id in check_in)


def _appeal(cluster: Cluster) -> tuple[float, int]:
    """Return a key that ranks clusters by speed, and then by idle machines.

    The highest is woken first, and so gets the first of the movable tasks.
    """
    speeds = cluster.assumed_speeds
    return max(speeds.values(), default=0.0), len(speeds) - len(cluster.running)


def _may_start(cluster: Cluster, update: Update, before: _Order, after: _Order) -> bool:
    """Return whether the update may give work to a machine that found nothing to take."""
    gained = update.loads or cluster.gained or set(after.subjobs).difference(before.subjobs)
    reshaped = update.hosts is not None or after.caps != before.caps or bool(update.exclusions)
    return bool(gained) or reshaped or _heeds_estimates(cluster, update)


def _heeds_estimates(cluster: Cluster, update: Update) -> bool:
    """Whether a new order or new estimates alone can change what a machine passes over."""
    return cluster.has_lifetimes or update.has_wide_tasks or len(set(cluster.speeds().values())) > 1
