"""The front of a cluster's order: the part that is in Redis.

Only this much is published, so a replan costs the same however long the backlog is, and a task
is written to Redis once however many plans it lives through.
"""

from collections.abc import Iterator

import numpy as np

from sigmaq.planning.decision import ClusterOrder
from sigmaq_coordinator.state.ledger import Ledger
from sigmaq_coordinator.state.work import Stage, Subjob, TaskQueue
from sigmaq_workers.protocol.coordinator_link import Update
from sigmaq_workers.protocol.messages import task_entry, task_prefix

_LEAST_TASKS = 4096
_TASKS_PER_MACHINE = 64
_FIRST_TASKS_PER_MACHINE = 8
_BYTES_PER_TASK = 2048  # a task with large arguments takes the room of several
_BLOCK = 512


class Window:
    def __init__(self, ledger: Ledger, order: ClusterOrder) -> None:
        self._ledger, self._order = ledger, order
        self._lanes = [np.flatnonzero(order.grades == grade) for grade in range(len(order.caps))]
        self.refill_after: int | None = None  # so many starts; None if the whole order is in

    def fill(self, update: Update, machines: int, now: float, first: bool) -> None:
        """Add the order, and the tasks that Redis lacks. A `first` fill is small, to be quick."""
        size = (
            _FIRST_TASKS_PER_MACHINE * machines
            if first
            else max(_LEAST_TASKS, _TASKS_PER_MACHINE * machines)
        )
        self.refill_after = None
        update.caps = list(self._order.caps)
        update.lanes = [self._lane(g, update, size, machines, now) for g in range(len(self._lanes))]

    def _lane(
        self, grade: int, update: Update, size: int, least: int, now: float
    ) -> list[tuple[int, int, float]]:
        lane, spent, in_front, room, tasks = [], 0, True, size, 0
        for entry in self._entries(grade):
            subjob = self._ledger.subjobs.get(entry[1])
            if not (subjob and subjob.queued):
                spent += in_front  # a task that comes back brings a new plan with it
                continue
            in_front = False
            if subjob.release_at > now:
                continue
            lane.append(entry)
            tasks += subjob.tally[Stage.LOADED]
            room -= subjob.tally[Stage.LOADED] * _room_of_each(subjob)
            if subjob.tally[Stage.WAITING] and (room > 0 or tasks < least):
                wanted = max(room // _room_of_each(subjob), least - tasks, 1)
                loaded = self._load(subjob, wanted)
                update.loads.append((entry[1], loaded))
                tasks, room = tasks + len(loaded), room - len(loaded) * _room_of_each(subjob)
            if subjob.tally[Stage.WAITING] or (room <= 0 and tasks >= least):
                self.refill_after = min(self.refill_after or size, max(1, tasks // 4))
                break
        self._lanes[grade] = self._lanes[grade][spent:]
        return lane

    def _entries(self, grade: int) -> Iterator[tuple[int, int, float]]:
        order, lane = self._order, self._lanes[grade]
        for first in range(0, len(lane), _BLOCK):
            ranks = lane[first : first + _BLOCK]
            columns = ranks, order.subjobs[ranks], order.scales[ranks]
            yield from zip(*(column.tolist() for column in columns), strict=True)

    def _load(self, subjob: Subjob, wanted: int) -> list[bytes]:
        record, job = subjob.record, subjob.job.record
        if subjob.queue is None:
            subjob.queue = TaskQueue(*self._ledger.backlog.queue(record.id))
        prefix, entries = task_prefix(job.id, job.name, record.task_count), list[bytes]()
        for position, base in subjob.queue.hand_out(subjob.returned):
            if subjob.stages[position] == Stage.WAITING:
                subjob.move(position, Stage.LOADED)
                task = record.numbers[position], subjob.next_attempt(position), base
                what = record.durations[position], record.actions[position].spec
                entries.append(task_entry(prefix, *task, *what))
                if len(entries) == wanted:
                    break
        return entries


def _room_of_each(subjob: Subjob) -> int:
    return 1 + len(subjob.record.actions[0].spec) // _BYTES_PER_TASK
