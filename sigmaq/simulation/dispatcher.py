"""The simulator's stand-in for Redis and the workers: orders go in, and starts come out."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sigmaq.model import Cluster
from sigmaq.planning.decision import Decision
from sigmaq.scheduling.dispatch import orders, rule, serving
from sigmaq.scheduling.dispatch.state import new_dispatch


class Machine(NamedTuple):
    cluster: int
    number: int
    speed: float


class Dispatcher:
    """Clusters, subjobs and tasks are numbered as given, and machines as in `machines`."""

    def __init__(
        self, clusters: Sequence[Cluster], subjob_clusters: list[int], subjob_sizes: list[int]
    ) -> None:
        speeds = [cluster.machine_speeds for cluster in clusters]
        first_task = np.cumsum([0, *subjob_sizes])
        self._state = state = new_dispatch(
            first_machine=np.cumsum([0, *map(len, speeds)]),
            speed=np.concatenate(speeds),
            subjob_cluster=np.array(subjob_clusters),
            first_task=first_task,
        )
        self._first_task = first_task.tolist()
        self._subjob_clusters = subjob_clusters
        self._waiting = state.clusters["waiting"]
        self._retry_at = state.clusters["retry_at"]
        self._ready = state.subjobs["ready"]
        self._work = state.tasks["work"]
        self.positions = [0] * len(state.tasks)  # by task: its place in its subjob, as written
        self.power = [sum(each) for each in speeds]  # by cluster
        self.idle = [0] * len(speeds)  # by cluster
        self.machines = [Machine(*row) for row in state.machines[list(Machine._fields)].tolist()]
        for machine in range(len(self.machines)):
            self.free(machine)

    def waiting(self, cluster: int) -> int:
        """How many subjobs have pending tasks."""
        return int(self._waiting[cluster])

    def enqueue(self, subjob: int, positions: list[int], bases: list[float], ready: bool) -> None:
        """Hold tasks, in the order that they go out, until an order names their subjob."""
        span = slice(self._first_task[subjob], self._first_task[subjob + 1])
        self.positions[span] = positions
        self._work[span] = bases
        self._ready[subjob] = ready
        self._waiting[self._subjob_clusters[subjob]] += 1

    def publish(self, decision: Decision) -> None:
        snapshot, sequence = decision.snapshot, decision.sequence
        orders.publish(
            self._state,
            None,
            snapshot.subjob_keys[sequence],
            snapshot.scales[sequence],
            decision.grade[sequence],
            decision.measures.first_member,
            decision.caps,
        )

    def insert(self, subjob: int, scale: float, grade: int, rank: float) -> None:
        orders.insert(self._state, None, subjob, scale, grade, rank)

    def make_ready(self, subjob: int) -> None:
        orders.make_ready(self._state, None, subjob)

    def free(self, machine: int) -> None:
        self.idle[self.machines[machine].cluster] += 1
        rule.make_idle(self._state, None, machine)

    def serve(self, cluster: int, now: float) -> tuple[list[list[int]], float]:
        """Each start's machine, subjob and task, and when the machines left idle ask again."""
        if not (self.idle[cluster] and self._waiting[cluster]):
            return [], math.inf
        count = serving.serve(self._state, cluster, now, 0)
        self.idle[cluster] -= count
        retry_at = math.nextafter(self._retry_at[cluster], math.inf)
        return self._state.starts[:count].tolist(), retry_at
