"""The front of a cluster's order: the part that is in Redis.

Only this much is published, so a replan costs the same however long the backlog is, and a task
is written to Redis once however many plans it lives through.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sigmaq.planning.decision import ClusterOrder
from sigmaq_coordinator.state.clusters import Cluster
from sigmaq_coordinator.state.ledger import Ledger
from sigmaq_coordinator.state.work import Stage, Subjob, TaskQueue, Tries
from sigmaq_workers.protocol.coordinator_link import OrderEntry, Update
from sigmaq_workers.protocol.messages import EntryWriter

_LEAST_TASKS = 4096
_TASKS_PER_MACHINE = 64
_FIRST_TASKS_PER_MACHINE = 8
_BYTES_PER_TASK = 2048  # a task with large arguments takes the room of several
_BLOCK = 512
_UNTRIED = Tries()


class _Share(NamedTuple):
    """The part of a subjob that some workers may take."""

    loaded: int
    waiting: int
    positions: NDArray[np.bool_] | None  # None for all


class Window:
    """Workers that may take different tasks each get a full window of their own."""

    def __init__(self, ledger: Ledger, cluster: Cluster, order: ClusterOrder) -> None:
        self._ledger = ledger
        self._fit = cluster.fit
        self._order = order
        blocked = np.isin(order.subjobs, list(cluster.blocked))
        ranks = blocked.nonzero()[0]
        self._blocked = dict(zip(order.subjobs[ranks].tolist(), ranks.tolist(), strict=True))
        self._lanes = [
            np.flatnonzero(~blocked & (order.grades == grade)) for grade in range(len(order.caps))
        ]
        self.refill_after: int | None = None  # so many starts; None if the whole order is in

    def unblock(self, subjobs: Iterable[int]) -> None:
        """Their parents have ended, so they take their places."""
        ranks = np.array([self._blocked.pop(id) for id in subjobs if id in self._blocked], int)
        for grade, lane in enumerate(self._lanes if len(ranks) else ()):
            self._lanes[grade] = np.union1d(lane, ranks[self._order.grades[ranks] == grade])

    def fill(self, update: Update, machines: int, now: float, first: bool) -> None:
        """Add the order, and the tasks that Redis lacks. A `first` fill is small, to be quick."""
        size = (
            _FIRST_TASKS_PER_MACHINE * machines
            if first
            else max(_LEAST_TASKS, _TASKS_PER_MACHINE * machines)
        )
        self.refill_after = None
        update.caps = list(self._order.caps)
        update.lanes = []
        viewpoints = self._fit.viewpoints()
        for grade in range(len(self._lanes)):
            seen = [self._lane(grade, each, update, size, machines, now) for each in viewpoints]
            update.lanes.append(seen[0] if len(seen) == 1 else sorted(set().union(*seen)))

    def _lane(
        self, grade: int, worker: str | None, update: Update, room: int, least: int, now: float
    ) -> list[OrderEntry]:
        lane, tasks = [], 0
        for entry, subjob in self._queued(grade):
            if subjob.release_at > now or not (share := self._share(worker, subjob)):
                continue
            lane.append(entry)
            each = 1 + subjob.largest_action // _BYTES_PER_TASK
            wanted = max(-(-room // each), least - tasks) - share.loaded
            entries = self._load(subjob, share, wanted) if share.waiting and wanted > 0 else []
            if entries:
                update.loads.append((entry.subjob, entries))
            tasks += share.loaded + len(entries)
            room -= (share.loaded + len(entries)) * each
            if room <= 0 and tasks >= least:
                self.refill_after = min(self.refill_after or tasks, max(1, tasks // 4))
                break
        return lane

    def _queued(self, grade: int) -> Iterator[tuple[OrderEntry, Subjob]]:
        order, lane, in_front = self._order, self._lanes[grade], True
        for first in range(0, len(lane), _BLOCK):
            ranks = lane[first : first + _BLOCK]
            columns = ranks, order.subjobs[ranks], order.scales[ranks]
            for entry in map(OrderEntry, *(column.tolist() for column in columns)):
                subjob = self._ledger.subjobs.get(entry.subjob)
                if subjob and subjob.queued:
                    in_front = False
                    yield entry, subjob
                elif in_front:  # a task that comes back brings a new plan with it
                    self._lanes[grade] = self._lanes[grade][1:]

    def _share(self, worker: str | None, subjob: Subjob) -> _Share | None:
        needs = None if worker is None else self._fit.needs_open_to(worker, subjob)
        if needs is None or len(needs) == len(subjob.needs.all()):
            return _Share(subjob.tally[Stage.LOADED], subjob.tally[Stage.WAITING], None)
        if not needs:
            return None
        positions = subjob.needs.among(needs)
        tally = np.bincount(np.array(subjob.stages)[positions], minlength=len(Stage))
        return _Share(int(tally[Stage.LOADED]), int(tally[Stage.WAITING]), positions)

    def _load(self, subjob: Subjob, share: _Share, wanted: int) -> list[bytes]:
        record, job = subjob.record, subjob.job.record
        if subjob.queue is None:
            subjob.queue = TaskQueue(*self._ledger.backlog.queue(record.id))
        if share.positions is None:
            queue = subjob.queue.hand_out(subjob.returned)
        else:
            queue = subjob.queue.among(share.positions & (np.array(subjob.stages) == Stage.WAITING))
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
