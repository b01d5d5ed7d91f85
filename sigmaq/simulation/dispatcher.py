"""The simulator's stand-in for Redis and the workers: orders go in, and starts come out."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sigmaq.planning.decision import Decision
from sigmaq.scheduling.compiling import direct
from sigmaq.scheduling.demands import Demands
from sigmaq.scheduling.dispatch import orders, room, rule, serving
from sigmaq.scheduling.dispatch.fit import new_fit
from sigmaq.scheduling.dispatch.state import NONE, new_dispatch
from sigmaq.scheduling.instance import Instance


class Machine(NamedTuple):
    cluster: int
    number: int
    speed: float


class Dispatcher:
    """Clusters, subjobs and tasks are numbered as in the instance, and machines as in `machines`.

    It learns nothing of durations from the instance.
    """

    def __init__(self, instance: Instance, demands: Demands | None) -> None:
        first_machine, first_task = instance.first_machine, instance.first_task
        self._state = state = new_dispatch(
            first_machine, instance.speed, instance.cluster, first_task, demands
        )
        self._fit = demands and new_fit(state, demands, first_machine, first_task)
        self._make_idle = direct(rule.make_idle, state, self._fit, 0)
        if self._fit:
            self._serve_all = direct(serving.serve_together, state, self._fit, first_task, 0.0)
        else:
            self._serve = direct(serving.serve, state, 0, 0.0, 0)
        self._first_task = first_task.tolist()
        self._waiting = state.clusters["waiting"]
        self._retry_at = state.clusters["retry_at"]
        self._ready = state.subjobs["ready"]
        self._work = state.tasks["work"]
        self._fellows = self._fit.holds["fellow"] if self._fit else None

        subjob, cluster = state.places["subjob"], state.places["cluster"]
        codes = subjob * len(state.clusters) + cluster
        self._by_code = codes.argsort()
        self._codes = codes[self._by_code]
        self._first_place = subjob.searchsorted(np.arange(len(first_task))).tolist()
        site = cluster.tolist()
        # By subjob: the clusters that can run it.
        self.sites: list[list[int]] = [
            site[first:end] for first, end in pairwise(self._first_place)
        ]
        self.place_subjob: list[int] = subjob.tolist()

        speeds = [instance.speed[first:end].tolist() for first, end in pairwise(first_machine)]
        self.positions = [0] * len(state.tasks)  # by task: its place in its subjob, as written
        self.power = [sum(each) for each in speeds]  # by cluster
        self.mixed = any(len(set(each)) > 1 for each in speeds)  # else no machine ever retries
        self.idle = [0] * len(speeds)  # by cluster
        self.machines = [Machine(*row) for row in state.machines[list(Machine._fields)].tolist()]
        for machine in range(len(self.machines)):
            if self._fit:
                room.note_running(state, self._fit, machine)
            self.free(machine, 1)

    def waiting(self, cluster: int) -> int:
        """How many subjobs have pending tasks."""
        return int(self._waiting[cluster])

    def enqueue(
        self, subjob: int, positions: Sequence[int], bases: Sequence[float], ready: bool
    ) -> None:
        """Hold tasks, in the order that they go out, until an order names their subjob."""
        span = slice(self._first_task[subjob], self._first_task[subjob + 1])
        self.positions[span] = positions
        self._work[span] = bases
        self._ready[subjob] = ready
        for cluster in self.sites[subjob]:
            self._waiting[cluster] += 1

    def publish(self, decision: Decision) -> None:
        snapshot, places = decision.snapshot, decision.places
        rows = snapshot.subjob_keys[places.subjob]
        if self._fit:
            codes = rows * len(self.idle) + snapshot.clusters.repeat(np.diff(places.first))
            rows = self._by_code[self._codes.searchsorted(codes)]
        scales, grades = snapshot.scales[places.subjob], decision.grade[places.row]
        orders.publish(self._state, self._fit, rows, scales, grades, places.first, decision.caps)

    def insert(self, subjob: int, cluster: int, scale: float, grade: int, rank: float) -> None:
        place = self._first_place[subjob] + self.sites[subjob].index(cluster)
        orders.insert(self._state, self._fit, place, scale, grade, rank)

    def make_ready(self, subjob: int) -> None:
        orders.make_ready(self._state, self._fit, subjob)

    def free(self, machine: int, width: int) -> None:
        """The task that has this as its first machine has ended."""
        self.idle[self.machines[machine].cluster] += width
        self._make_idle(self._state, self._fit, machine)

    def serve(self, clusters: list[int], now: float) -> list[list[int]]:
        """Each start's first machine, place and task. The caller takes them out of `idle`."""
        idle, waiting, count = self.idle, self._waiting, 0
        if self._fit:
            if clusters := [cluster for cluster in clusters if idle[cluster] and waiting[cluster]]:
                count = self._serve_all(self._state, self._fit, np.array(clusters), now)
        else:
            for cluster in clusters:
                if idle[cluster] and waiting[cluster]:
                    count = self._serve(self._state, cluster, now, count)
        return self._state.starts[:count].tolist() if count else []

    def held(self, machine: int) -> Iterator[Machine]:
        """All the machines of the task that has this as its first."""
        while machine != NONE:
            yield self.machines[machine]
            machine = NONE if self._fellows is None else self._fellows[machine]

    def retry_at(self, cluster: int) -> float:
        """When the machines that were left idle ask again."""
        if not (self.idle[cluster] and self._waiting[cluster]):
            return math.inf
        return math.nextafter(self._retry_at[cluster], math.inf)
