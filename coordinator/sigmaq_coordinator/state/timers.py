"""Work that waits for its time: releases, back-offs, and suspects' turns."""

import heapq
import math
from collections import defaultdict, deque
from dataclasses import dataclass, field
from itertools import count

from sigmaq.model.subjob import Sites
from sigmaq_coordinator.state.clusters import Clusters
from sigmaq_coordinator.state.work import Stage, Task


@dataclass
class _Suspects:
    """The tasks that may be killing their workers, which restart one at a time."""

    waiting: deque[Task] = field(default_factory=deque)
    next_at: float = 0.0


class Timers:
    def __init__(self, clusters: Clusters, probation: float) -> None:
        self._clusters = clusters
        self._probation = probation
        self._releases: list[tuple[float, int, Sites]] = []
        self._backoffs: list[tuple[float, int, Task]] = []
        self._suspects = defaultdict[Sites, _Suspects](_Suspects)
        self._arrivals = count()

    def await_releases(self, releases: set[tuple[float, Sites]]) -> None:
        for at, sites in releases:
            heapq.heappush(self._releases, (at, next(self._arrivals), sites))

    def back_off(self, task: Task, until: float) -> None:
        task.move(Stage.HELD)
        heapq.heappush(self._backoffs, (until, next(self._arrivals), task))

    def hold_suspect(self, task: Task) -> None:
        task.move(Stage.HELD)
        self._suspects[task.subjob.record.sites].waiting.append(task)

    def watch_suspect(self, task: Task, now: float) -> None:
        """Note that a suspect task has started, so that the next one waits out the probation."""
        self._suspects[task.subjob.record.sites].next_at = now + self._probation

    def next_at(self) -> float:
        times = [heap[0][0] for heap in (self._releases, self._backoffs) if heap]
        times += [suspects.next_at for suspects in self._lines_that_can_move()]
        return min(times, default=math.inf)

    def advance(self, now: float) -> bool:
        """Free whatever is due, and say whether anything was."""
        if self.next_at() > now:
            return False
        while self._releases and self._releases[0][0] <= now:
            *_, sites = heapq.heappop(self._releases)
            self._clusters.outdate(sites)
        while self._backoffs and self._backoffs[0][0] <= now:
            *_, task = heapq.heappop(self._backoffs)
            self._free(task)
        for suspects in self._lines_that_can_move():
            if suspects.next_at <= now and self._free(suspects.waiting.popleft()):
                suspects.next_at = now + self._probation
        return True

    def _lines_that_can_move(self) -> list[_Suspects]:
        return [
            suspects
            for sites, suspects in self._suspects.items()
            if suspects.waiting and any(cluster.working for cluster in self._clusters.at(sites))
        ]

    def _free(self, task: Task) -> bool:
        if task.stage != Stage.HELD or task.subjob.job.stopping:
            return False
        task.wait_again()
        self._clusters.outdate(task.subjob.record.sites)
        return True
