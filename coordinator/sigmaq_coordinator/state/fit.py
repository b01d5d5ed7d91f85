"""Which of a cluster's workers may take which tasks.

A task goes to the workers that allow it, less those that could not start its like, less those that
are resting. A step that would leave it none is skipped, so it fails with a cause and never hangs.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Literal, NamedTuple

from sigmaq_coordinator.state.health import Health
from sigmaq_coordinator.state.work import Subjob
from sigmaq_db.topology import WorkerRecord
from sigmaq_workers.protocol.coordinator_link import Bars
from sigmaq_workers.protocol.messages import PROTOCOL
from sigmaq_workers.protocol.needs import Need, Permissions

# How long tasks that no present worker can start wait for one that has left to come back.
ABSENCE_SECONDS = 60.0
_CACHED_NEEDS = 4096


class _Absence(NamedTuple):
    worker: WorkerRecord
    permissions: Permissions
    until: float

    def ends_with(self, new: WorkerRecord) -> bool:
        """Whether that is the same worker, started again. The workers of a host share a name."""
        old = self.worker
        same_size = list(old.machines.values()) == list(new.machines.values())
        return same_size and (old.name, old.allows) == (new.name, new.allows)


class Fit:
    def __init__(self) -> None:
        self.health = Health()
        self._permissions: dict[str, Permissions] = {}  # by worker, of this protocol
        self._outdated: set[str] = set()
        self._allowing: dict[Need, frozenset[str]] = {}
        self._unable: dict[int, dict[int, set[str]]] = {}  # workers, by subjob and need
        self._absences: list[_Absence] = []  # oldest first

    def add(self, worker: WorkerRecord) -> None:
        if worker.protocol == PROTOCOL:
            self._permissions[worker.id] = Permissions.from_flags(worker.allows)
        else:
            self._outdated.add(worker.id)
        if over := next((each for each in self._absences if each.ends_with(worker)), None):
            self._absences.remove(over)
        self._allowing.clear()

    def remove(self, worker: WorkerRecord, now: float) -> None:
        self._permissions.pop(worker.id, None)
        self._outdated.discard(worker.id)
        self._allowing.clear()
        self.health.forget(worker.id)
        permissions = Permissions.from_flags(worker.allows)
        self._absences.append(_Absence(worker, permissions, until=now + ABSENCE_SECONDS))

    def forget(self, subjob: Subjob) -> None:
        self._unable.pop(subjob.record.id, None)

    def could_start(self, worker: str, subjob: Subjob, position: int) -> bool:
        """Note that it did. Returns whether that lifts a bar."""
        id = subjob.record.id
        if id not in self._unable:
            return False
        unable = self._unable[id].get(subjob.needs.number(position), set())
        lifted = worker in unable
        unable.discard(worker)
        return lifted

    def could_not_start(self, worker: str, subjob: Subjob, position: int) -> bool:
        """Note that it could not. Returns whether another worker still may."""
        id, need = subjob.record.id, subjob.needs.number(position)
        self._unable.setdefault(id, {}).setdefault(need, set()).add(worker)
        return bool(self._able(subjob, need)) or self._awaits_a_return(subjob, need)

    @property
    def next_change(self) -> float:
        rests = (rest.until for rest in self.health.resting.values())
        return min([*rests, *(each.until for each in self._absences)], default=math.inf)

    def advance(self, now: float) -> None:
        self.health.end_rests(now)
        self._absences = [each for each in self._absences if each.until > now]

    def workers_in_use(self) -> set[str]:
        """Those that a plan can count on."""
        return self._permissions.keys() - self.health.resting.keys() or set(self._permissions)

    def viewpoints(self) -> list[str | None]:
        """One worker for each set of tasks that some may take. None is one that may take all."""
        if self._is_uniform:
            return [None]
        unable = defaultdict(list)
        for id, by_need in self._unable.items():
            for need, workers in by_need.items():
                for worker in workers:
                    unable[worker].append((id, need))
        alike = {
            (permissions, worker in self.health.resting, tuple(unable[worker])): worker
            for worker, permissions in self._permissions.items()
        }
        return list(alike.values())

    def needs_open_to(self, worker: str, subjob: Subjob) -> list[int]:
        return [need for need in subjob.needs.all() if worker in self._takers(subjob, need)]

    def bars(self, subjobs: Iterable[Subjob]) -> dict[str, Bars]:
        """What each worker may not take of these subjobs."""
        bars: dict[str, Bars] = dict.fromkeys(self._outdated, True)
        if self._is_uniform:
            return bars
        barred = defaultdict[str, dict[int, Literal[True] | list[int]]](dict)
        count = 0
        for subjob in subjobs:
            count += 1
            needs, closed = subjob.needs.all(), defaultdict(list)
            for need in needs:
                for worker in self._permissions.keys() - self._takers(subjob, need):
                    closed[worker].append(need)
            for worker, those in closed.items():
                barred[worker][subjob.record.id] = len(those) == len(needs) or those
        for worker, own in barred.items():
            bars[worker] = (len(own) == count and all(bar is True for bar in own.values())) or own
        return bars

    @property
    def _is_uniform(self) -> bool:
        if self._unable or self.health.resting:
            return False
        present = set(self._permissions.values())
        return not present or len(present.union(each.permissions for each in self._absences)) == 1

    def _takers(self, subjob: Subjob, need: int) -> frozenset[str]:
        if able := self._able(subjob, need):
            return able.difference(self.health.resting) or able
        if self._awaits_a_return(subjob, need):
            return frozenset()
        return self._allowed(subjob.needs[need]) or frozenset(self._permissions)

    def _able(self, subjob: Subjob, need: int) -> frozenset[str]:
        return self._allowed(subjob.needs[need]).difference(self._found_unable(subjob, need))

    def _awaits_a_return(self, subjob: Subjob, need: int) -> bool:
        """One that has tried does not count, so workers that come and go hold up no failure."""
        unable = self._found_unable(subjob, need)
        return any(
            each.worker.id not in unable and not each.permissions.refusal(subjob.needs[need])
            for each in self._absences
        )

    def _found_unable(self, subjob: Subjob, need: int) -> Collection[str]:
        return self._unable.get(subjob.record.id, {}).get(need, ())

    def _allowed(self, need: Need) -> frozenset[str]:
        if need not in self._allowing:
            if len(self._allowing) >= _CACHED_NEEDS:
                self._allowing.clear()
            allows = {each: not each.refusal(need) for each in set(self._permissions.values())}
            workers = (worker for worker, each in self._permissions.items() if allows[each])
            self._allowing[need] = frozenset(workers)
        return self._allowing[need]
