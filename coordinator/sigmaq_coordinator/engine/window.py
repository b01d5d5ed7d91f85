"""The front of a cluster's order: the part that is in Redis.

Only this much is published, so a replan costs the same however long the backlog is, and a task
is written to Redis once however many plans it lives through.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sigmaq.kernels.arrays import Ints
from sigmaq.model.shapes import PLAIN, Shape
from sigmaq.planning.decision import ClusterOrder
from sigmaq_coordinator.state.clusters import Cluster
from sigmaq_coordinator.state.ledger import Ledger
from sigmaq_coordinator.state.work import Stage, Subjob, TaskQueue, Tries
from sigmaq_workers.protocol.coordinator_link import Demands, Load, OrderEntry, Update
from sigmaq_workers.protocol.messages import EntryWriter

_LEAST_TASKS = 4096
_TASKS_PER_MACHINE = 64
# The window for wide tasks is this many times shorter, as claims pass over it often.
_WIDE_SHARE = 4
_FIRST_TASKS_PER_MACHINE = 8
_BYTES_PER_TASK = 2048  # a task with large arguments takes the room of several
_BLOCK = 512
_UNHELD = -1  # This stands in for the width of a shape that no worker here is large enough for.
_UNTRIED = Tries()

Fronts = dict[str, list[OrderEntry]]  # by user, under --fair-share


class _Portion(NamedTuple):
    """The part of a subjob that some workers may take."""

    loaded: int
    waiting: int
    positions: NDArray[np.bool_] | None  # None for all


class _Partition(NamedTuple):
    """The key of a group of subjobs whose tasks compete for the room of one window."""

    grade: int
    width: int  # 0 for plain tasks, and the same for shapes within a factor of two
    user: str  # the same for all, unless users share by --fair-share


class _Viewpoint(NamedTuple):
    """What some workers may take, and have time for."""

    worker: str | None  # None for one that may take all
    reach: float  # seconds at speed 1


class Window:
    """Chooses which tasks of a cluster's order are loaded into Redis.

    Workers that can take different tasks each get a full window, and so do tasks of different
    widths. Otherwise tasks that wait for a GPU, or for a worker with longer to live, would hide the
    tasks that could pass them.
    """

    def __init__(
        self, ledger: Ledger, cluster: Cluster, order: ClusterOrder, by_user: bool
    ) -> None:
        self._ledger = ledger
        self._eligibility = ledger.eligibility
        self._cluster = cluster.name
        self._by_user = by_user
        self._order = order
        self._widths = self._widths_of(order.subjobs)
        blocked = np.zeros(len(order.subjobs), bool)
        if ledger.blocked:
            blocked[:] = list(map(ledger.blocked.__contains__, order.subjobs.tolist()))
        ranks = blocked.nonzero()[0]
        self._blocked = dict(zip(order.subjobs[ranks].tolist(), ranks.tolist(), strict=True))
        self._partitions: dict[_Partition, Ints] = {}
        self._admit(np.flatnonzero(~blocked))
        # A refill is due once this many tasks are taken. None means that the whole order is loaded.
        self.refill_after: int | None = None

    def unblock(self, subjobs: Iterable[int]) -> None:
        """Let these subjobs, whose parents have ended, into their places in the order."""
        if ranks := [self._blocked.pop(id) for id in subjobs if id in self._blocked]:
            self._admit(np.sort(ranks))

    def fill(self, update: Update, machines: int, now: float, first: bool) -> Fronts:
        """Add the order, and the tasks that Redis lacks. A `first` fill is small, to be quick."""
        full = max(_LEAST_TASKS, _TASKS_PER_MACHINE * machines)
        self.refill_after = None
        update.caps = list(self._order.caps)
        by_grade: list[list[list[OrderEntry]]] = [[] for _ in update.caps]
        by_user = defaultdict[str, list[list[OrderEntry]]](list)
        workers, parts = self._eligibility.viewpoints(self._cluster), self._parts()
        reaches = self._ledger.clusters[self._cluster].reaches(now)
        for partition in self._partitions:
            size = full // _WIDE_SHARE if partition.width else full
            size = _FIRST_TASKS_PER_MACHINE * machines if first else size
            room, least = (math.ceil(each * parts[partition.user]) for each in (size, machines))
            for worker, reach in product(workers, [math.inf, *reaches]):
                if reach < math.inf and self.refill_after is None:
                    continue  # All tasks so far were loaded, so long ones hide no short ones.
                if front := self._front(
                    partition, _Viewpoint(worker, reach), update, room, least, now
                ):
                    by_grade[partition.grade].append(front)
                    by_user[partition.user].append(front)
        update.lanes = list(map(_merged, by_grade))
        return {user: _merged(fronts) for user, fronts in by_user.items() if self._by_user}

    def _parts(self) -> dict[str, float]:
        """How much of the window each user gets: enough for their share, and for an equal one."""
        shares = {
            partition.user: self._ledger.use.share(partition.user) for partition in self._partitions
        }
        total = sum(shares.values())
        return {user: max(share / total, 1 / len(shares)) for user, share in shares.items()}

    def _widths_of(self, subjobs: Ints) -> Ints:
        if not (wide := self._ledger.wide):
            return np.zeros_like(subjobs)
        here = (self._cluster,)
        shapes = list(map(wide.get, subjobs.tolist()))
        by_shape = {
            shape: _width(shape) if self._eligibility.holders(here, shape) else _UNHELD
            for shape in filter(None, set(shapes))
        }
        return np.array([by_shape[shape] if shape else 0 for shape in shapes], int)

    def _admit(self, ranks: Ints) -> None:
        for user, own in (self._users_of(ranks) if self._by_user else {"": ranks}).items():
            self._admit_of(user, own)

    def _users_of(self, ranks: Ints) -> dict[str, Ints]:
        known, by_user = self._ledger.subjobs, defaultdict[str, list[int]](list)
        for rank, id in zip(ranks.tolist(), self._order.subjobs[ranks].tolist(), strict=True):
            if id in known:
                by_user[known[id].job.record.submitted_by].append(rank)
        return {user: np.array(own) for user, own in by_user.items()}

    def _admit_of(self, user: str, ranks: Ints) -> None:
        grades, widths = self._order.grades[ranks], self._widths[ranks]
        for width in set(widths.tolist()) - {_UNHELD} if widths.any() else (0,):
            for grade in range(len(self._order.caps)):
                partition = _Partition(grade, width, user)
                own = ranks[(grades == grade) & (widths == width)]
                earlier = self._partitions.get(partition, own[:0])
                self._partitions[partition] = np.insert(earlier, np.searchsorted(earlier, own), own)

    def _front(
        self,
        partition: _Partition,
        viewpoint: _Viewpoint,
        update: Update,
        room: int,
        least: int,
        now: float,
    ) -> list[OrderEntry]:
        """Load tasks of one partition until `room` is used up, and return their order entries.

        Large tasks use more room, but at least `least` tasks are loaded if there are so many.
        """
        front, tasks = [], 0
        worker, reach = viewpoint
        unsynced = [cluster.name for cluster in self._ledger.clusters.values() if cluster.unsynced]
        for entry, subjob in self._queued(partition):
            if subjob.release_at > now or (unsynced and any(map(subjob.may_run_at, unsynced))):
                continue
            if subjob.job.record.id in self._ledger.withheld:
                continue
            if reach < math.inf and self._queue(subjob).longest * entry.scale > reach:
                continue
            if not (portion := self._portion(worker, subjob)):
                continue
            movable, shape = subjob.is_movable, subjob.record.shape
            special = movable or shape != PLAIN
            front.append(entry._replace(demands=Demands(movable, *shape)) if special else entry)
            each = 1 + subjob.largest_action // _BYTES_PER_TASK
            wanted = max(-(-room // each), least - tasks) - portion.loaded
            entries = self._load(subjob, portion, wanted) if portion.waiting and wanted > 0 else []
            if entries:
                update.loads.append(Load(entry.subjob, entries, movable))
            tasks += portion.loaded + len(entries)
            room -= (portion.loaded + len(entries)) * each
            if room <= 0 and tasks >= least:
                self.refill_after = min(self.refill_after or tasks, max(1, tasks // 4))
                break
        return front

    def _queued(self, partition: _Partition) -> Iterator[tuple[OrderEntry, Subjob]]:
        order, all_ranks, in_front = self._order, self._partitions[partition], True
        has_lifetimes = self._ledger.clusters[self._cluster].has_lifetimes
        scales = order.cautious_scales if has_lifetimes else order.scales
        for first in range(0, len(all_ranks), _BLOCK):
            ranks = all_ranks[first : first + _BLOCK]
            columns = ranks, order.subjobs[ranks], scales[ranks]
            for entry in map(OrderEntry, *(column.tolist() for column in columns)):
                subjob = self._ledger.subjobs.get(entry.subjob)
                if subjob and subjob.queued:
                    in_front = False
                    yield entry, subjob
                elif in_front:  # a task that comes back brings a new plan with it
                    self._partitions[partition] = self._partitions[partition][1:]

    def _portion(self, worker: str | None, subjob: Subjob) -> _Portion | None:
        """Return the part of the subjob that the worker may take, or None if it may take none."""
        needs = None if worker is None else self._eligibility.needs_open_to(worker, subjob)
        if needs is None or len(needs) == len(subjob.needs.all()):
            return _Portion(subjob.tally[Stage.LOADED], subjob.tally[Stage.WAITING], None)
        if not needs:
            return None
        positions = subjob.needs.among(needs)
        tally = np.bincount(np.array(subjob.stages)[positions], minlength=len(Stage))
        return _Portion(int(tally[Stage.LOADED]), int(tally[Stage.WAITING]), positions)

    def _queue(self, subjob: Subjob) -> TaskQueue:
        if subjob.queue is None:
            subjob.queue = TaskQueue(*self._ledger.backlog.queue(subjob.record.id))
        return subjob.queue

    def _load(self, subjob: Subjob, portion: _Portion, wanted: int) -> list[bytes]:
        record, job = subjob.record, subjob.job.record
        tasks = self._queue(subjob)
        if portion.positions is None:
            queue = tasks.hand_out(subjob.returned)
        else:
            queue = tasks.among(portion.positions & (np.array(subjob.stages) == Stage.WAITING))
        writer = EntryWriter(job.id, job.name, record.task_count, job.submitted_by)
        needs, entries = subjob.needs, list[bytes]()
        for position, base in queue:
            if subjob.stages[position] == Stage.WAITING:
                subjob.move(position, Stage.LOADED)
                tries = subjob.tries.get(position, _UNTRIED)
                entry = writer.entry(
                    task=record.numbers[position],
                    attempt=tries.attempts + 1,
                    base=base,
                    need=needs.number(position),
                    duration=record.durations[position],
                    action=record.actions[position].spec,
                    failures=tries.failures,
                )
                entries.append(entry)
                if len(entries) == wanted:
                    break
        return entries


def _merged(fronts: list[list[OrderEntry]]) -> list[OrderEntry]:
    return fronts[0] if len(fronts) == 1 else sorted(set().union(*fronts))


def _width(shape: Shape) -> int:
    """Return a number that is equal for shapes whose amounts have the same bit lengths."""
    return int.from_bytes(bytes(amount.bit_length() for amount in shape))
