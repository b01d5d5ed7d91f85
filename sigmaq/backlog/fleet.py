"""The machines, and the tasks that run on them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sigmaq.backlog.columns import copied, floats, ints, overwrite
from sigmaq.scheduling.instance import Floats, Ints

VACANT = -1  # in place of a running task's subjob
_INDEX_BITS = 32  # a machine's code is its cluster's number, then its index


class Machines(NamedTuple):
    """Every cluster's machines by rising index. A cluster with none is given one to plan with."""

    names: list[str]  # by cluster
    online: np.ndarray  # by cluster
    sizes: Ints  # by cluster
    cluster: Ints  # by machine
    indices: Ints  # by machine
    speed: Floats  # by machine
    code: Ints  # by machine


class Running(NamedTuple):
    """By running task."""

    slot: Ints
    subjob: Ints  # its row in `Tables`
    grade: Ints
    machine: Ints  # its place in `Machines`, or -1 if the machine has left
    base: Floats
    speed: Floats
    start: Floats


class Fleet:
    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}
        self._speeds: list[dict[int, float]] = []
        self._online: list[bool] = []
        self._machines: Machines | None = None

        self._slots: dict[tuple[int, int], int] = {}  # by subjob key and position
        self._vacant: list[int] = []
        self._subjob, self._grade, self._code = ints(), ints(), ints()
        self._base, self._speed, self._start, self._alarm = floats(), floats(), floats(), floats()

    def number(self, cluster: str) -> int:
        if cluster not in self._numbers:
            self._numbers[cluster] = len(self._speeds)
            self._speeds.append({})
            self._online.append(False)
            self._machines = None
        return self._numbers[cluster]

    def set_machines(self, cluster: str, speeds: Mapping[int, float], online: bool) -> None:
        number = self.number(cluster)
        self._speeds[number], self._online[number] = dict(speeds), online and bool(speeds)
        self._machines = None

    def machines(self) -> Machines:
        if self._machines is None:
            groups = [sorted(speeds.items()) or [(0, 1.0)] for speeds in self._speeds]
            count = np.array([len(group) for group in groups], np.int64)
            cluster = np.arange(len(groups)).repeat(count)
            indices = np.array([index for group in groups for index, _ in group], np.int64)
            speed = np.array([speed for group in groups for _, speed in group], np.float64)
            online, code = np.array(self._online, bool), (cluster << _INDEX_BITS) + indices
            names = list(self._numbers)
            self._machines = Machines(names, online, count, cluster, indices, speed, code)
        return self._machines

    def speed(self, cluster: int, machine: int) -> float:
        return self._speeds[cluster].get(machine, 1.0)

    def power(self, cluster: int) -> tuple[float, float]:
        """The cluster's total speed, and that of its fastest machine."""
        speeds = self._speeds[cluster].values()
        return sum(speeds) or 1.0, max(speeds, default=1.0)

    def occupy(
        self,
        task: tuple[int, int],
        subjob: int,
        grade: int,
        cluster: int,
        machine: int,
        base: float,
        now: float,
        alarm: float,
    ) -> None:
        slot = self._slots.get(task)
        if slot is None:
            slot = self._slots[task] = self._vacant.pop() if self._vacant else self._new_slot()
        self._subjob[slot], self._code[slot] = subjob, (cluster << _INDEX_BITS) + machine
        self._base[slot], self._speed[slot] = base, self.speed(cluster, machine)
        self._grade[slot], self._start[slot], self._alarm[slot] = grade, now, alarm

    def vacate(self, task: tuple[int, int], now: float = 0.0) -> float | None:
        """The seconds at speed 1 that the task has had by `now`, or None if it was not running."""
        slot = self._slots.pop(task, None)
        if slot is None:
            return None
        self._subjob[slot], self._alarm[slot] = VACANT, np.inf
        self._vacant.append(slot)
        return max(now - self._start[slot], 0.0) * self._speed[slot]

    def running(self) -> Running:
        subjob, known = copied(self._subjob), self.machines().code
        slot = (subjob != VACANT).nonzero()[0]
        code = copied(self._code)[slot]
        machine = np.minimum(known.searchsorted(code), len(known) - 1)
        machine[known[machine] != code] = -1
        base, speed, start = (copied(c)[slot] for c in (self._base, self._speed, self._start))
        return Running(slot, subjob[slot], copied(self._grade)[slot], machine, base, speed, start)

    def first_alarm(self) -> float:
        return float(copied(self._alarm).min(initial=np.inf))

    def set_alarms(self, running: Running, times: Floats) -> None:
        alarm = np.full(len(self._alarm), np.inf)
        alarm[running.slot] = times
        overwrite(self._alarm, alarm)

    def renumber(self, rows: Ints) -> None:
        subjob = copied(self._subjob)
        overwrite(self._subjob, np.where(subjob == VACANT, VACANT, rows[subjob]))

    def _new_slot(self) -> int:
        for column in (self._subjob, self._grade, self._code):
            column.append(0)
        for measure in (self._base, self._speed, self._start, self._alarm):
            measure.append(0.0)
        return len(self._subjob) - 1
