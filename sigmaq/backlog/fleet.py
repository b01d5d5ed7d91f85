"""The machines, and the tasks that run on them."""

from collections.abc import Mapping, Sequence
from copy import copy
from itertools import chain
from typing import NamedTuple

import numpy as np

from sigmaq.backlog.columns import copied, floats, ints, overwrite
from sigmaq.backlog.hosts import NOWHERE, Need, Reach, hosts_of
from sigmaq.kernels.arrays import Floats, Ints
from sigmaq.model.shapes import PLAIN, Capacity, Shape, one_of_each_size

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
    host: Ints  # by machine; hosts are numbered through all clusters
    host_memory: Floats  # by host
    host_gpus: Ints  # by host


class Running(NamedTuple):
    """The running tasks, as columns with one entry for each task unless noted."""

    slot: Ints
    subjob: Ints  # its row in `Tables`
    grade: Ints
    cluster: Ints
    machine: Ints  # its first one's place in `Machines`, or -1 if the machine has left
    base: Floats
    speed: Floats
    start: Floats
    fellow: Ints  # the further machines of wide tasks, given like `machine`
    fellow_task: Ints  # by entry of `fellow`


class Fleet:
    """Every cluster's machines and hosts, and a table with a slot for each running task."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}
        self._speeds: list[dict[int, float]] = []
        self._online: list[bool] = []
        self._powers: dict[int, tuple[float, float]] = {}
        self._hosts: list[list[Capacity]] = []
        self._kinds_of_host: list[list[Capacity]] = []
        self._machines: Machines | None = None
        self._reaches: dict[Need, Reach] = {}

        self._slots: dict[tuple[int, int], int] = {}  # by subjob key and position
        self._vacant: list[int] = []
        self._fellows: dict[int, list[int]] = {}  # by a wide task's slot: its other machines' codes
        self._subjob, self._grade, self._code = ints(), ints(), ints()
        self._base, self._speed, self._start, self._alarm = floats(), floats(), floats(), floats()

    def copy(self) -> "Fleet":
        """Return an independent copy.

        One level of copying is enough, as the containers' items are replaced and never changed.
        """
        twin = Fleet()
        vars(twin).update({name: copy(value) for name, value in vars(self).items()})
        return twin

    def number(self, cluster: str) -> int:
        """Return the cluster's number. An unknown cluster is added, offline."""
        if cluster not in self._numbers:
            self._numbers[cluster] = len(self._speeds)
            self._speeds.append({})
            self._online.append(False)
            self._hosts.append([])
            self._kinds_of_host.append([])
            self.set_machines(cluster, {}, online=False, hosts=())
        return self._numbers[cluster]

    def home(self, need: Need) -> int:
        """Register the need's sites, and return the number of its one cluster.

        A need that is not both pinned and plain gets the number of `NOWHERE`.
        """
        numbers = [self.number(site) for site in need.sites or ()]
        return numbers[0] if need.is_simple else self.number(NOWHERE)

    def set_machines(
        self, cluster: str, speeds: Mapping[int, float], online: bool, hosts: Sequence[Capacity]
    ) -> None:
        number = self.number(cluster)
        self._speeds[number], self._online[number] = dict(speeds), online and bool(speeds)
        self._powers[number] = sum(speeds.values()) or 1.0, max(speeds.values(), default=1.0)
        self._hosts[number] = own = hosts_of(speeds or [0], hosts)
        self._kinds_of_host[number] = one_of_each_size(own)
        self._machines = None
        self._reaches = {}

    def reach(self, need: Need) -> Reach:
        """Split the clusters that a need allows into those to plan with and the others."""
        if (reach := self._reaches.get(need)) is None:
            names = self._numbers if need.sites is None else need.sites
            allowed = [self._numbers[name] for name in names if name != NOWHERE]
            usable = [site for site in allowed if need.is_simple or self._runs(site, need.shape)]
            others = sorted({*allowed} - {*usable})
            if usable:
                reach = Reach(usable, others, need.shape)
            else:
                reach = Reach([self._numbers[NOWHERE]], others, PLAIN)
            self._reaches[need] = reach
        return reach

    def _runs(self, cluster: int, shape: Shape) -> bool:
        hosts = self._kinds_of_host[cluster]
        return self._online[cluster] and any(host.holds(shape) for host in hosts)

    def machines(self) -> Machines:
        if self._machines is None:
            groups = [sorted(speeds.items()) or [(0, 1.0)] for speeds in self._speeds]
            count = np.array([len(group) for group in groups], np.int64)
            cluster = np.arange(len(groups)).repeat(count)
            indices = np.array([index for group in groups for index, _ in group], np.int64)
            speed = np.array([speed for group in groups for _, speed in group], np.float64)
            hosts = list(chain.from_iterable(self._hosts))
            members = np.fromiter(chain.from_iterable(host.machines for host in hosts), np.int64)
            host = np.arange(len(hosts)).repeat([len(each.machines) for each in hosts])
            self._machines = Machines(
                names=list(self._numbers),
                online=np.array(self._online, bool),
                sizes=count,
                cluster=cluster,
                indices=indices,
                speed=speed,
                code=(cluster << _INDEX_BITS) + indices,
                host=host[np.lexsort((members, cluster))],
                host_memory=np.array([each.memory for each in hosts], np.float64),
                host_gpus=np.array([each.gpus for each in hosts], np.int64),
            )
        return self._machines

    def speed(self, cluster: int, machines: Sequence[int]) -> float:
        """Return the speed of a task that holds `machines`, which is that of the slowest."""
        speeds = self._speeds[cluster]
        if len(machines) == 1:
            return speeds.get(machines[0], 1.0)
        return min([speeds.get(machine, 1.0) for machine in machines])

    def power(self, cluster: int) -> tuple[float, float]:
        """The cluster's total speed, and that of its fastest machine."""
        return self._powers[cluster]

    def occupy(
        self,
        task: tuple[int, int],
        subjob: int,
        grade: int,
        cluster: int,
        machines: Sequence[int],
        speed: float,
        base: float,
        now: float,
        alarm: float,
    ) -> None:
        """Record a task's start. If it is still running at the time `alarm`, a new plan is due."""
        slot = self._slots.get(task)
        if slot is None:
            slot = self._slots[task] = self._vacant.pop() if self._vacant else self._new_slot()
        site = cluster << _INDEX_BITS
        self._subjob[slot], self._code[slot] = subjob, site + machines[0]
        if len(machines) > 1:
            self._fellows[slot] = [site + machine for machine in machines[1:]]
        self._base[slot], self._speed[slot] = base, speed
        self._grade[slot], self._start[slot], self._alarm[slot] = grade, now, alarm

    def vacate(self, task: tuple[int, int], now: float = 0.0) -> float | None:
        """Free a task's slot, and return its seconds at speed 1, or None if it was not running."""
        slot = self._slots.pop(task, None)
        if slot is None:
            return None
        self._subjob[slot], self._alarm[slot] = VACANT, np.inf
        self._vacant.append(slot)
        if self._fellows:
            self._fellows.pop(slot, None)
        return max(now - self._start[slot], 0.0) * self._speed[slot]

    def vacate_all(self, subjob: int, size: int) -> None:
        """Vacate whichever of the subjob's `size` tasks are running."""
        if size < len(self._slots):
            tasks = [(subjob, position) for position in range(size)]
        else:
            tasks = [task for task in self._slots if task[0] == subjob]
        for task in tasks:
            self.vacate(task)

    def running(self) -> Running:
        subjob = copied(self._subjob)
        slot = (subjob != VACANT).nonzero()[0]
        code = copied(self._code)[slot]
        fellow = fellow_task = slot[:0]
        if self._fellows:
            codes = self._fellows.values()
            fellow = self._find(np.fromiter(chain.from_iterable(codes), np.int64))
            fellow_task = slot.searchsorted(list(self._fellows)).repeat(list(map(len, codes)))
        return Running(
            slot=slot,
            subjob=subjob[slot],
            grade=copied(self._grade)[slot],
            cluster=code >> _INDEX_BITS,
            machine=self._find(code),
            base=copied(self._base)[slot],
            speed=copied(self._speed)[slot],
            start=copied(self._start)[slot],
            fellow=fellow,
            fellow_task=fellow_task,
        )

    def _find(self, code: Ints) -> Ints:
        """Return each machine code's place in `Machines`, or -1 if the machine has left."""
        known = self.machines().code
        machine: Ints = np.minimum(known.searchsorted(code), len(known) - 1)
        machine[known[machine] != code] = -1
        return machine

    def first_alarm(self) -> float:
        """Return the earliest time at which a running task will count as drift."""
        return float(copied(self._alarm).min(initial=np.inf))

    def set_alarms(self, running: Running, times: Floats) -> None:
        alarm = np.full(len(self._alarm), np.inf)
        alarm[running.slot] = times
        overwrite(self._alarm, alarm)

    def renumber(self, rows: Ints) -> None:
        """Follow a sweep of the tables. `rows` gives each old subjob row's new number."""
        subjob = copied(self._subjob)
        overwrite(self._subjob, np.where(subjob == VACANT, VACANT, rows[subjob]))
        self._reaches = {}  # Otherwise this cache would keep every need that was ever seen.

    def _new_slot(self) -> int:
        for column in (self._subjob, self._grade, self._code):
            column.append(0)
        for measure in (self._base, self._speed, self._start, self._alarm):
            measure.append(0.0)
        return len(self._subjob) - 1
