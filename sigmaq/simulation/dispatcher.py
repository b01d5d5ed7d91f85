"""The simulator's stand-in for Redis and the workers: orders go in, and starts come out."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sigmaq.dispatch import claiming, hosts, orders, rule
from sigmaq.dispatch.demands import Demands
from sigmaq.dispatch.shape_tables import new_shape_tables
from sigmaq.dispatch.state import new_state
from sigmaq.kernels.arrays import NONE
from sigmaq.kernels.numba_internals import specialised
from sigmaq.planning.decision import Decision
from sigmaq.scheduling.problem.instance import Instance


class Machine(NamedTuple):
    cluster: int
    number: int
    speed: float


class Dispatcher:
    """Runs the dispatch rule for the simulator, using only the estimates given to `enqueue`.

    Clusters, subjobs and tasks are numbered as in the instance, and machines as in `machines`. A
    *place* is a subjob's entry in the order of one of its clusters.
    """

    def __init__(self, instance: Instance, demands: Demands | None) -> None:
        first_machine, first_task = instance.first_machine, instance.first_task
        self._state = state = new_state(
            first_machine, instance.speed, instance.cluster, first_task, demands
        )
        self._shapes = demands and new_shape_tables(state, demands, first_machine, first_task)
        self._make_idle = specialised(rule.make_idle, state, self._shapes, 0)
        if self._shapes:
            self._serve_all = specialised(
                claiming.claim_together, state, self._shapes, first_task, 0.0
            )
        else:
            self._serve = specialised(claiming.claim_in_cluster, state, 0, 0.0, 0)
        self._first_task = first_task.tolist()
        self._waiting = state.clusters["waiting"]
        self._retry_at = state.clusters["retry_at"]
        self._ready = state.subjobs["ready"]
        self._work = state.tasks["work"]
        self._next_machine = self._shapes.machines["next_machine"] if self._shapes else None

        subjob, cluster = state.places["subjob"], state.places["cluster"]
        codes = subjob * len(state.clusters) + cluster
        self._by_code = codes.argsort()
        self._codes = codes[self._by_code]
        self._first_place = subjob.searchsorted(np.arange(len(first_task))).tolist()
        site = cluster.tolist()
        # Each subjob can run at these clusters.
        self.sites: list[list[int]] = [
            site[first:end] for first, end in pairwise(self._first_place)
        ]
        self.place_subjob: list[int] = subjob.tolist()

        speeds = [instance.speed[first:end].tolist() for first, end in pairwise(first_machine)]
        self.positions = [0] * len(state.tasks)  # Each task has this index in its subjob.
        self.power = [sum(each) for each in speeds]  # This is each cluster's total speed.
        # Only with mixed speeds does an idle machine have to claim again later.
        self.mixed = any(len(set(each)) > 1 for each in speeds)
        self.idle = [0] * len(speeds)  # Each cluster has this many idle machines.
        self.machines = [Machine(*row) for row in state.machines[list(Machine._fields)].tolist()]
        for machine in range(len(self.machines)):
            if self._shapes:
                hosts.note_running(state, self._shapes, machine)
            self.free(machine, 1)

    def waiting(self, cluster: int) -> int:
        """Return how many of the cluster's subjobs have pending tasks."""
        return int(self._waiting[cluster])

    def enqueue(
        self, subjob: int, positions: Sequence[int], bases: Sequence[float], ready: bool
    ) -> None:
        """Store a subjob's tasks in the order that they start. It still needs a place."""
        span = slice(self._first_task[subjob], self._first_task[subjob + 1])
        self.positions[span] = positions
        self._work[span] = bases
        self._ready[subjob] = ready
        for cluster in self.sites[subjob]:
            self._waiting[cluster] += 1

    def publish(self, decision: Decision) -> None:
        snapshot, places = decision.snapshot, decision.places
        rows = snapshot.subjob_keys[places.subjob]
        if self._shapes:
            codes = rows * len(self.idle) + snapshot.clusters.repeat(np.diff(places.first))
            rows = self._by_code[self._codes.searchsorted(codes)]
        scales, grades = snapshot.scales[places.subjob], decision.grade[places.row]
        orders.publish(self._state, self._shapes, rows, scales, grades, places.first, decision.caps)

    def insert(self, subjob: int, cluster: int, scale: float, grade: int, rank: float) -> None:
        place = self._first_place[subjob] + self.sites[subjob].index(cluster)
        orders.insert(self._state, self._shapes, place, scale, grade, rank)

    def make_ready(self, subjob: int) -> None:
        orders.make_ready(self._state, self._shapes, subjob)

    def free(self, machine: int, width: int) -> None:
        """Free the machines of the task that has ended, given the first of them."""
        self.idle[self.machines[machine].cluster] += width
        self._make_idle(self._state, self._shapes, machine)

    def serve(self, clusters: list[int], now: float) -> list[list[int]]:
        """Return each start's first machine, place and task. The caller updates `idle`."""
        idle, waiting, count = self.idle, self._waiting, 0
        if self._shapes:
            if clusters := [cluster for cluster in clusters if idle[cluster] and waiting[cluster]]:
                count = self._serve_all(self._state, self._shapes, np.array(clusters), now)
        else:
            for cluster in clusters:
                if idle[cluster] and waiting[cluster]:
                    count = self._serve(self._state, cluster, now, count)
        return self._state.starts[:count].tolist() if count else []

    def held(self, machine: int) -> Iterator[Machine]:
        """Yield all the machines of a running task, given the first of them."""
        while machine != NONE:
            yield self.machines[machine]
            machine = NONE if self._next_machine is None else self._next_machine[machine]

    def retry_at(self, cluster: int) -> float:
        """Return when the cluster's idle machines should claim again."""
        if not (self.idle[cluster] and self._waiting[cluster]):
            return math.inf
        return math.nextafter(self._retry_at[cluster], math.inf)
