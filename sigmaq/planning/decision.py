"""An order for every cluster, and what follows from it. Figures are worked out when asked for."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sigmaq.backlog.account import Statement
from sigmaq.backlog.snapshot import Snapshot
from sigmaq.planning.bounds import BatchBounds, remaining_bound
from sigmaq.planning.forecast import forecast
from sigmaq.scheduling.dispatch.playing import Reserve, play_pipelines
from sigmaq.scheduling.dispatch.state import GRADES
from sigmaq.scheduling.instance import Floats, Ints
from sigmaq.scheduling.measures import Measures
from sigmaq.scheduling.placement import Timetable


class PlannedTask(NamedTuple):
    job: int
    machine: int
    start: float
    end: float


@dataclass(frozen=True, eq=False)
class ClusterOrder:
    """A cluster's subjobs with pending tasks, released or not, first to last."""

    _decision: "Decision"
    members: Ints  # as numbered in the snapshot's instance
    caps: list[int]  # by grade: the most machines that may run that grade and above

    @cached_property
    def subjobs(self) -> Ints:
        return self._decision.snapshot.subjob_keys[self.members]

    @cached_property
    def jobs(self) -> Ints:
        snapshot = self._decision.snapshot
        return snapshot.jobs.key[snapshot.job_rows[snapshot.instance.job[self.members]]]

    @cached_property
    def scales(self) -> Floats:
        return self._decision.snapshot.scales[self.members]

    @cached_property
    def grades(self) -> Ints:
        return self._decision.grade[self.members]

    @cached_property
    def finish(self) -> Floats:
        """When each subjob's pending tasks will have ended."""
        return self._decision.subjob_finish[self.members]


@dataclass(frozen=True, eq=False)
class Decision:
    snapshot: Snapshot
    measures: Measures
    sequence: Ints  # the instance's subjobs, grouped by cluster and in order
    reserve: Reserve | None = None
    guarantee: float | None = None  # only for a lone batch of which nothing has started
    proven: float = 0.0  # a bound on the instance's objective that came with the order
    searched: bool = False  # the order comes from local search
    statement: Statement | None = None  # for the reserve's account

    def with_reserve(self, reserve: Reserve | None, statement: Statement | None) -> "Decision":
        guarantee = None if reserve else self.guarantee
        other = replace(self, reserve=reserve, statement=statement, guarantee=guarantee)
        if reserve is self.reserve:
            vars(other)["timetable"] = self.timetable  # the dearest part of a plan, and unchanged
        return other

    @cached_property
    def grade(self) -> Ints:
        """By the instance's subjob."""
        return np.zeros_like(self.sequence) if self.reserve is None else self.reserve.grade

    @cached_property
    def caps(self) -> Ints:
        """By the instance's cluster, and by grade."""
        if self.reserve is not None:
            return self.reserve.caps
        return self.snapshot.machines.sizes[self.snapshot.clusters, None].repeat(GRADES, axis=1)

    @property
    def clusters(self) -> dict[str, ClusterOrder]:
        """Every known cluster's order, empty where nothing is pending."""
        machines, nothing = self.snapshot.machines, self.sequence[:0]
        counts = zip(machines.names, machines.sizes.tolist(), strict=True)
        return {name: ClusterOrder(self, nothing, [n]) for name, n in counts} | self.waiting()

    def waiting(self) -> dict[str, ClusterOrder]:
        """The orders of the clusters that have pending tasks."""
        machines, clusters = self.snapshot.machines, self.snapshot.clusters
        spans = pairwise(self.measures.first_member.tolist())
        orders = {}
        for number, (first, last), caps in zip(
            clusters.tolist(), spans, self.caps.tolist(), strict=True
        ):
            distinct = caps[: caps.index(caps[-1]) + 1]  # small clusters have fewer grades
            orders[machines.names[number]] = ClusterOrder(self, self.sequence[first:last], distinct)
        return orders

    def grades(self) -> dict[int, int]:
        """By subjob; empty where no machine is kept back."""
        if self.reserve is None:
            return {}
        keys = self.snapshot.subjob_keys.tolist()
        return dict(zip(keys, self.reserve.grade.tolist(), strict=True))

    @cached_property
    def timetable(self) -> Timetable:
        if self.snapshot.pipelines:
            return play_pipelines(self.snapshot.pipelines, self.sequence, self.reserve)
        return forecast(self.snapshot.instance, self.measures, self.sequence, self.reserve)

    @cached_property
    def objective(self) -> float:
        """Σ weight × max(completion, due) over the open jobs, in seconds from the snapshot."""
        jobs = self.snapshot.jobs
        return float(jobs.weight @ np.maximum(self._completion, jobs.due - self.snapshot.now))

    @cached_property
    def lower_bound(self) -> float:
        return min(remaining_bound(self.snapshot, self.proven), self.objective)

    def batch_bound(self, batch: int) -> float:
        """A bound on the batch's own objective, counted from its submission."""
        return self._batch_bounds.of(batch)

    def forecast(self) -> tuple[Ints, Floats]:
        """Each open job's key and finish: NaN if it is stalled by a cluster that is offline."""
        snapshot = self.snapshot
        finish = snapshot.now + self._completion
        finish[snapshot.job_rows[snapshot.stalled]] = np.nan
        return snapshot.jobs.key, finish

    @cached_property
    def subjob_finish(self) -> Floats:
        first_task = self.snapshot.instance.first_task[:-1]
        return self.snapshot.now + np.maximum.reduceat(self.timetable.end, first_task)

    def upcoming(self, cluster: str, limit: int) -> list[PlannedTask]:
        """The first tasks that the cluster will start: none of a job whose parent is stalled."""
        snapshot, instance, timetable = self.snapshot, self.snapshot.instance, self.timetable
        names = [snapshot.machines.names[number] for number in snapshot.clusters]
        if cluster not in names:
            return []
        number = names.index(cluster)
        owner = np.arange(len(instance.job)).repeat(np.diff(instance.first_task))
        will_start = instance.cluster == number
        if edges := snapshot.edges:
            will_start &= ~np.isin(instance.job, edges.child[snapshot.stalled[edges.parent]])
        tasks = will_start[owner].nonzero()[0]
        tasks = tasks[timetable.start[tasks].argsort(kind="stable")[:limit]]
        machines = snapshot.machine_rows[instance.first_machine[number] + timetable.machine[tasks]]
        return list(
            map(
                PlannedTask,
                snapshot.jobs.key[snapshot.job_rows[instance.job[owner[tasks]]]].tolist(),
                snapshot.machines.indices[machines].tolist(),
                (snapshot.now + timetable.start[tasks]).tolist(),
                (snapshot.now + timetable.end[tasks]).tolist(),
            )
        )

    @cached_property
    def _completion(self) -> Floats:
        completion, rows = self.snapshot.jobs.busy_for.copy(), self.snapshot.job_rows
        completion[rows] = np.maximum(completion[rows], self.timetable.completion)
        return completion

    @cached_property
    def _batch_bounds(self) -> BatchBounds:
        return BatchBounds(self.snapshot)
