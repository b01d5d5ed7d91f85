"""Work that waits for its time: releases, back-offs, and suspects' turns."""

import heapq
import math
from collections.abc import Mapping
from itertools import count

from sigmaq_coordinator.state.clusters import Cluster
from sigmaq_coordinator.state.work import Stage, Task


class Timers:
    def __init__(self, clusters: Mapping[str, Cluster], probation: float) -> None:
        self._clusters = clusters
        self._probation = probation
        self._releases: list[tuple[float, str]] = []
        self._backoffs: list[tuple[float, int, Task]] = []
        self._arrivals = count()

    def await_releases(self, releases: set[tuple[float, str]]) -> None:
        for release in releases:
            heapq.heappush(self._releases, release)

    def back_off(self, task: Task, until: float) -> None:
        task.move(Stage.HELD)
        heapq.heappush(self._backoffs, (until, next(self._arrivals), task))

    def hold_suspect(self, task: Task) -> None:
        task.move(Stage.HELD)
        self._clusters[task.subjob.record.cluster].suspects.append(task)

    def watch_suspect(self, cluster: Cluster, now: float) -> None:
        cluster.next_suspect_at = now + self._probation

    def next_at(self) -> float:
        times = [heap[0][0] for heap in (self._releases, self._backoffs) if heap]
        times += [cluster.next_suspect_at for cluster in self._with_suspects()]
        return min(times, default=math.inf)

    def advance(self, now: float) -> bool:
        """Free whatever is due, and say whether anything was."""
        if self.next_at() > now:
            return False
        while self._releases and self._releases[0][0] <= now:
            self._clusters[heapq.heappop(self._releases)[1]].outdated = True
        while self._backoffs and self._backoffs[0][0] <= now:
            *_, task = heapq.heappop(self._backoffs)
            self._free(task)
        for cluster in self._with_suspects():
            if cluster.next_suspect_at <= now and self._free(cluster.suspects.popleft()):
                self.watch_suspect(cluster, now)
        return True

    def _with_suspects(self) -> list[Cluster]:
        return [each for each in self._clusters.values() if each.suspects and each.working]

    def _free(self, task: Task) -> bool:
        subjob, position = task
        if task.stage != Stage.HELD or subjob.job.stopping:
            return False
        task.move(Stage.WAITING)
        subjob.returned.append(position)
        self._clusters[subjob.record.cluster].outdated = True
        return True
