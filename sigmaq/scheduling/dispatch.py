"""The rule by which a free machine takes its next task. The workers' Lua script is its twin.

The machine walks its cluster's order, and each subjob's pending tasks longest first. It skips
subjobs that are not released, and those of grade g while for some h <= g the running tasks of
grade h or more number `caps[h]`. A running task keeps the grade that it started with.

It takes the first task that no strictly faster machine would finish as soon. A task that one
would is counted against the faster machine that ends it earliest, and the walk goes on; after
`LOOKAHEAD` such tasks it takes the next regardless. An overdue machine is not counted on.

A machine that took nothing asks again when the order changes, when a subjob is released, when a
machine that it counted on becomes overdue, and when a task above grade 0 ends.
"""

import heapq
import math
from bisect import insort
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from sigmaq.scheduling.instance import Floats

GRADES = 8
LOOKAHEAD = 256
GRACE_SECONDS, GRACE_SHARE = 0.05, 0.1

Seconds = TypeVar("Seconds", float, Floats)


def overdue_after(estimate: Seconds) -> Seconds:
    return estimate * (1 + GRACE_SHARE) + GRACE_SECONDS


class Claim(NamedTuple):
    subjob: int
    position: int


@dataclass(slots=True)
class _Queue:
    subjob: int
    release: float
    tasks: list[tuple[int, float]]  # position and base duration, the next to go last
    scale: float = 1.0


@dataclass(slots=True)
class _Rival:
    speed: float
    free: float
    overdue: float


class Dispatcher:
    """One cluster's pending tasks and machines."""

    def __init__(self, speeds: Mapping[int, float]) -> None:
        self._speeds = dict(speeds)
        self._fastest_first = sorted(speeds.items(), key=lambda item: (-item[1], item[0]))
        self._queues: dict[int, _Queue] = {}
        self._lanes: list[list[tuple[float, int]]] = [[]]  # by grade: rank and subjob, next last
        self._caps: Sequence[int] = [len(speeds)]
        self._busy = [0] * GRADES
        self._running: dict[int, tuple[int, float, float]] = {}  # grade, free, overdue
        self.retry_at = math.inf  # when the last machine that took nothing should ask again

    @property
    def waiting(self) -> int:
        """How many subjobs have pending tasks."""
        return len(self._queues)

    def enqueue(
        self, subjob: int, positions: Sequence[int], bases: Sequence[float], release: float
    ) -> None:
        """Hold tasks, in the order that they go out, until an order names their subjob."""
        tasks = list(zip(positions, bases, strict=True))
        self._queues[subjob] = _Queue(subjob, release, tasks[::-1])

    def publish(
        self,
        subjobs: Iterable[int],
        scales: Iterable[float],
        grades: Iterable[int],
        caps: Sequence[int],
    ) -> None:
        self._caps, self._lanes = caps, [[] for _ in caps]
        for rank, (subjob, scale, grade) in enumerate(zip(subjobs, scales, grades, strict=True)):
            if queue := self._queues.get(subjob):
                queue.scale = scale
                self._lanes[grade].append((rank, subjob))
        for lane in self._lanes:
            lane.reverse()

    def insert(self, subjob: int, scale: float, grade: int, rank: float) -> None:
        """Add a subjob to the published order, whose ranks count from 0."""
        self._queues[subjob].scale = scale
        insort(self._lanes[grade], (rank, subjob), key=lambda entry: (-entry[0], -entry[1]))

    def release(self, machine: int) -> int:
        """The machine's task has ended. Returns its grade."""
        grade = self._running.pop(machine)[0]
        self._busy[grade] -= 1
        return grade

    def claim(self, machine: int, now: float) -> Claim | None:
        speed, passed, self.retry_at = self._speeds[machine], 0, math.inf
        rivals = self._rivals(speed, now) if speed < self._fastest_first[0][1] else None
        for grade, queue in self._walk(now):
            for index in range(len(queue.tasks) - 1, -1, -1):
                position, base = queue.tasks[index]
                work = base * queue.scale
                if rivals and passed < LOOKAHEAD and self._leave(rivals, work, now + work / speed):
                    passed += 1
                    continue
                del queue.tasks[index]
                if not queue.tasks:
                    del self._queues[queue.subjob]
                seconds = work / speed
                self._running[machine] = grade, now + seconds, now + overdue_after(seconds)
                self._busy[grade] += 1
                return Claim(queue.subjob, position)
        return None

    def _walk(self, now: float) -> Iterator[tuple[int, _Queue]]:
        """The subjobs that may start a task, in order, each with its grade."""
        lanes, queues = self._lanes, self._queues
        heads = []
        for grade in range(self._open_grades()):
            lane = lanes[grade]
            while lane and lane[-1][1] not in queues:
                lane.pop()
            if lane:
                heads.append((lane[-1][0], grade, len(lane) - 1))
        heads.sort()
        while heads:
            _, grade, index = heapq.heappop(heads)
            queue = queues.get(lanes[grade][index][1])
            if queue and queue.release <= now:
                yield grade, queue
            if index:
                heapq.heappush(heads, (lanes[grade][index - 1][0], grade, index - 1))

    def _open_grades(self) -> int:
        count, running = len(self._caps), sum(self._busy)
        for grade in range(1, count):
            running -= self._busy[grade - 1]
            if running >= self._caps[grade]:
                return grade
        return count

    def _rivals(self, speed: float, now: float) -> list[_Rival]:
        rivals = []
        for other, other_speed in self._fastest_first:
            if other_speed <= speed:
                break
            _, free, overdue = self._running.get(other, (0, now, math.inf))
            if now <= overdue:
                rivals.append(_Rival(other_speed, max(free, now), overdue))
        return rivals

    def _leave(self, rivals: list[_Rival], work: float, own_end: float) -> bool:
        """Count the task against the rival that ends it first, unless that is after `own_end`."""
        ends = [rival.free + work / rival.speed for rival in rivals]
        end = min(ends)
        if end > own_end:
            return False
        rival = rivals[ends.index(end)]
        rival.free, self.retry_at = end, min(self.retry_at, rival.overdue)
        return True
