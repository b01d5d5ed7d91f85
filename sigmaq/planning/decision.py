"""An order for every cluster, and what follows from it. Figures are worked out when asked for."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sigmaq.backlog.account import Statement
from sigmaq.backlog.hosts import NOWHERE
from sigmaq.backlog.snapshot import Snapshot
from sigmaq.dispatch.state import GRADES
from sigmaq.kernels.arrays import Floats, Ints
from sigmaq.planning.bounds import BatchBounds, remaining_bound
from sigmaq.planning.forecast import forecast
from sigmaq.planning.sharing import interleaved
from sigmaq.scheduling.placement.dispatching import Reserve, simulate_pipelines
from sigmaq.scheduling.problem.graph import Graph
from sigmaq.scheduling.problem.measures import Measures, measure
from sigmaq.scheduling.problem.timetable import Assignment, Timetable


class PlannedTask(NamedTuple):
    job: int
    machine: int
    start: float
    end: float
    others: tuple[int, ...]  # the further machines of a wide task
    subjob: int


@dataclass(frozen=True, eq=False)
class ClusterOrder:
    """A cluster's subjobs with pending tasks, released or not, first to last."""

    _decision: "Decision"
    members: Ints  # as numbered among the snapshot's pending subjobs
    grades: Ints
    caps: list[int]  # by grade: the most machines that may run that grade and above

    @cached_property
    def subjobs(self) -> Ints:
        return self._decision.snapshot.subjob_keys[self.members]

    @cached_property
    def jobs(self) -> Ints:
        snapshot = self._decision.snapshot
        return snapshot.jobs.key[snapshot.job_rows[snapshot.pending.job[self.members]]]

    @cached_property
    def scales(self) -> Floats:
        return self._decision.snapshot.scales[self.members]

    @cached_property
    def cautious_scales(self) -> Floats:
        """The scales by which tasks must fit a worker's lifetime.

        Tasks with several labels share a scale. That some ended early is no sign that the others
        will, and a task that is cut short wastes all of its time, so such a scale is at least 1.
        """
        mixed = self._decision.snapshot.mixed[self.members]
        return np.where(mixed, np.maximum(self.scales, 1.0), self.scales)

    @cached_property
    def shortest(self) -> Floats:
        """The seconds of each subjob's shortest pending task, by its cautious scale."""
        pending = self._decision.snapshot.pending
        seconds: Floats = pending.duration[pending.first_task[self.members + 1] - 1]
        raised = self.cautious_scales > self.scales
        seconds[raised] /= self.scales[raised]
        return seconds

    @cached_property
    def finish(self) -> Floats:
        """When each subjob's pending tasks will have ended."""
        return self._decision.subjob_finish[self.members]


class Places(NamedTuple):
    """Each pending subjob at each site that can run it, grouped by cluster and in order."""

    row: Ints  # its entry in `Demands.site`, or else the subjob
    subjob: Ints
    first: Ints  # by the instance's cluster


@dataclass(frozen=True, eq=False)
class Decision:
    """The outcome of one plan. Its forecast and bounds are computed on first use."""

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
        if reserve is self.reserve and "simulated" in vars(self):
            # The simulation is the costliest part of a plan and has not changed, so it is reused.
            vars(other)["simulated"] = self.simulated
        return other

    @cached_property
    def places(self) -> Places:
        if not (shaped := self.snapshot.shaped):
            return Places(self.sequence, self.sequence, self.measures.first_member)
        rows, site = shaped.proxy.places(self.sequence), shaped.demands.site
        if shaped.aged.any():
            rows = rows[np.lexsort((shaped.aged_since[shaped.place_subjob[rows]], site[rows]))]
        first = site[rows].searchsorted(np.arange(len(self.snapshot.clusters) + 1))
        return Places(rows, shaped.place_subjob[rows], first)

    @cached_property
    def grade(self) -> Ints:
        """The grade of each place, which is 0 throughout if there is no reserve."""
        return np.zeros_like(self.places.row) if self.reserve is None else self.reserve.grade

    @cached_property
    def caps(self) -> Ints:
        """The most machines that each grade and those above may hold, a row for each cluster."""
        if self.reserve is not None:
            return self.reserve.caps
        return self.snapshot.machines.sizes[self.snapshot.clusters, None].repeat(GRADES, axis=1)

    @property
    def clusters(self) -> dict[str, ClusterOrder]:
        """Every known cluster's order. Last come the subjobs that it allows but cannot run now."""
        machines, nothing = self.snapshot.machines, self.sequence[:0]
        counts = zip(machines.names, machines.sizes.tolist(), strict=True)
        orders = {name: ClusterOrder(self, nothing, nothing, [n]) for name, n in counts}
        orders |= self.waiting()
        for name, last in self._unusable():
            order = orders[name]
            members = np.append(order.members, last)
            orders[name] = replace(order, members=members, grades=np.append(order.grades, 0 * last))
        orders.pop(NOWHERE, None)
        return orders

    def waiting(self) -> dict[str, ClusterOrder]:
        """The orders of the clusters that have pending tasks to run."""
        names, places = self.snapshot.machines.names, self.places
        spans, grades = pairwise(places.first.tolist()), self.grade[places.row]
        orders = {}
        for number, (first, last), caps in zip(
            self.snapshot.clusters.tolist(), spans, self.caps.tolist(), strict=True
        ):
            distinct = caps[: caps.index(caps[-1]) + 1]  # small clusters have fewer grades
            members = places.subjob[first:last]
            orders[names[number]] = ClusterOrder(self, members, grades[first:last], distinct)
        return orders

    def _unusable(self) -> Iterator[tuple[str, Ints]]:
        """Yield each cluster's name with the subjobs that allow it but cannot run there now."""
        if not (shaped := self.snapshot.shaped) or not len(site := shaped.unusable.cluster):
            return
        subjob = np.arange(len(shaped.instance.job)).repeat(np.diff(shaped.unusable.first))
        order = site.argsort(kind="stable")
        numbers, first = np.unique(site[order], return_index=True)
        for number, subjobs in zip(numbers, np.split(subjob[order], first[1:]), strict=True):
            yield self.snapshot.machines.names[number], subjobs

    def grades(self) -> dict[int, int]:
        """Map each subjob's key to its highest grade at any site. Empty without a reserve."""
        if self.reserve is None:
            return {}
        grade = self.reserve.grade
        if shaped := self.snapshot.shaped:
            grade = np.maximum.reduceat(grade, shaped.demands.first_site[:-1])
        return dict(zip(self.snapshot.subjob_keys.tolist(), grade.tolist(), strict=True))

    @property
    def timetable(self) -> Timetable:
        """When and where the pending tasks are forecast to run."""
        return self.simulated[0]

    @cached_property
    def simulated(self) -> tuple[Timetable, Assignment | None]:
        snapshot, rows = self._as_simulated()
        pipelines = snapshot.pipelines
        if snapshot.shaped:
            return snapshot.shaped.simulation.run(rows, *_constraints(snapshot, self.reserve))
        if pipelines:
            return simulate_pipelines(pipelines, rows, self.reserve), None
        measures = measure(snapshot.pending) if self.snapshot.sharing else self.measures
        return forecast(snapshot.instance, measures, rows, self.reserve), None

    def _as_simulated(self) -> tuple[Snapshot, Ints]:
        snapshot, rows = self.snapshot, self.places.row
        return interleaved(snapshot, rows) if snapshot.sharing else (snapshot, rows)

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
        """Each open job's key and finish: NaN if it is stalled for want of a cluster or a host."""
        return self._finishes(self._completion)

    def forecast_alone(self) -> tuple[Ints, Floats]:
        """Like `forecast`, but save memory by keeping no timetable where that is possible."""
        if not self.snapshot.shaped or "simulated" in vars(self):
            return self.forecast()
        snapshot, rows = self._as_simulated()
        assert snapshot.shaped
        ends = snapshot.shaped.simulation.completion(rows, *_constraints(snapshot, self.reserve))
        return self._finishes(self._with_running_tasks(ends))

    def _finishes(self, completion: Floats) -> tuple[Ints, Floats]:
        snapshot = self.snapshot
        finish = snapshot.now + completion
        finish[snapshot.job_rows[snapshot.stalled]] = np.nan
        return snapshot.jobs.key, finish

    @cached_property
    def subjob_finish(self) -> Floats:
        first_task = self.snapshot.pending.first_task[:-1]
        return self.snapshot.now + np.maximum.reduceat(self.timetable.end, first_task)

    def upcoming(self, cluster: str, limit: int) -> list[PlannedTask]:
        """The first tasks that the cluster will start: none of a job whose parent is stalled."""
        snapshot, instance = self.snapshot, self.snapshot.pending
        names = [snapshot.machines.names[number] for number in snapshot.clusters]
        if cluster not in names:
            return []
        number, (timetable, assignment) = names.index(cluster), self.simulated
        will_start = np.ones(len(instance.job), bool) if assignment else instance.cluster == number
        if edges := snapshot.edges:
            will_start &= ~np.isin(instance.job, edges.child[snapshot.stalled[edges.parent]])
        will_start = will_start.repeat(np.diff(instance.first_task))
        if assignment:
            will_start &= assignment.cluster == number
        if will_start.sum() > limit:  # so that only the first few are sorted
            starts = timetable.start[will_start]
            starts.partition(limit)
            will_start &= timetable.start <= starts[limit]
        tasks = will_start.nonzero()[0]
        tasks = tasks[timetable.start[tasks].argsort(kind="stable")[:limit]]
        subjobs = instance.first_task.searchsorted(tasks, "right") - 1
        indices = snapshot.machines.indices[snapshot.machine_rows[instance.first_machine[number] :]]
        others: list[tuple[int, ...]] = [()] * len(tasks)
        if assignment:
            spans = zip(
                assignment.first_machine[tasks] + 1,
                assignment.first_machine[tasks + 1],
                strict=True,
            )
            others = [
                tuple(indices[assignment.machines[first:end]].tolist()) for first, end in spans
            ]
        return list(
            map(
                PlannedTask,
                snapshot.jobs.key[snapshot.job_rows[instance.job[subjobs]]].tolist(),
                indices[timetable.machine[tasks]].tolist(),
                (snapshot.now + timetable.start[tasks]).tolist(),
                (snapshot.now + timetable.end[tasks]).tolist(),
                others,
                snapshot.subjob_keys[subjobs].tolist(),
            )
        )

    @cached_property
    def _completion(self) -> Floats:
        return self._with_running_tasks(self.timetable.completion)

    def _with_running_tasks(self, ends: Floats) -> Floats:
        """Return each open job's completion, given when its pending tasks end."""
        completion, rows = self.snapshot.jobs.busy_for.copy(), self.snapshot.job_rows
        completion[rows] = np.maximum(completion[rows], ends)
        return completion

    @cached_property
    def _batch_bounds(self) -> BatchBounds:
        return BatchBounds(self.snapshot)


def _constraints(
    snapshot: Snapshot, reserve: Reserve | None
) -> tuple[Graph | None, Reserve | None, Floats | None]:
    """Return the waits, reserve and running times that a simulation must respect."""
    pipelines = snapshot.pipelines
    return (pipelines.graph, reserve, pipelines.busy_for) if pipelines else (None, reserve, None)
