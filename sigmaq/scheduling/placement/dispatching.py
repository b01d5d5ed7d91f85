"""The schedule that workers would make of an order, if every task lasted as long as its estimate.

This file loads a problem into the dispatch rule's tables, and `event_loop.py` runs the rule. A
*place* is a subjob's entry in the order of one of its clusters.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sigmaq.dispatch import orders
from sigmaq.dispatch.demands import Demands
from sigmaq.dispatch.shape_tables import ShapeTables, new_shape_tables
from sigmaq.dispatch.state import GRADES, DispatchState, Table, new_state
from sigmaq.kernels.arrays import Floats, Ints
from sigmaq.scheduling.placement import event_loop
from sigmaq.scheduling.placement.event_loop import Waits
from sigmaq.scheduling.placement.list_lpt import list_lpt
from sigmaq.scheduling.problem.graph import Graph
from sigmaq.scheduling.problem.instance import Instance
from sigmaq.scheduling.problem.measures import Measures
from sigmaq.scheduling.problem.problem import Problem
from sigmaq.scheduling.problem.timetable import Assignment, Timetable

# After this many comparisons of machines and hosts, a simulation stops deferring to faster machines
# and making promises, so that its time stays bounded.
MOST_COMPARISONS = 10_000_000
SIMULATION_STEPS = 15  # Simulating one task costs this many steps of a budget.
_COMPARISONS_PER_TASK = 30  # Starting a task takes as long as this many comparisons.


class Reserve(NamedTuple):
    """Limits that keep some machines free for short work."""

    grade: Ints  # Each place has a grade. Higher grades may use fewer machines.
    caps: Ints  # At most `caps[c, g]` machines of cluster c may run tasks of grade g or above.
    running_grade: Ints  # Each machine's running task has this grade.
    lapses_in: float  # The caps are lifted after this many seconds, unless a new plan renews them.


class RunningUse(NamedTuple):
    """The memory and GPUs of each running task, stored at the index of its first machine."""

    memory: Floats
    gpus: Floats


def place(problem: Problem, sequence: Ints) -> tuple[Timetable, Assignment | None]:
    """Turn an order of `problem.pinned`'s subjobs into a schedule, with no machines in reserve."""
    if problem.is_plain:
        return list_lpt(problem.instance, problem.measures, sequence), None
    if not problem.demands:
        return simulate_pipelines(problem, sequence, None), None
    simulation = DispatchSimulation(problem.instance, problem.demands)
    return simulation.run(problem.proxy.places(sequence), problem.graph)


def simulate_plain(
    instance: Instance, measures: Measures, sequence: Ints, reserve: Reserve | None
) -> Timetable:
    """Simulate one cluster after another, which is valid only for a plain problem."""
    reserve = reserve or _no_reserve(instance, sequence)
    state, first_member = _loaded(instance, None), measures.first_member
    state.subjobs["ready"] = instance.release <= 0
    _publish(instance, state, None, sequence, first_member, reserve)
    timetable, comparisons = Timetable.blank(instance), _comparisons(state)
    event_loop.run_each_cluster(
        state, instance, sequence, first_member, reserve.lapses_in, comparisons, timetable
    )
    return timetable


def simulate_pipelines(problem: Problem, sequence: Ints, reserve: Reserve | None) -> Timetable:
    """Simulate jobs that wait for others, where no task is movable or wide."""
    instance = problem.instance
    reserve = reserve or _no_reserve(instance, sequence)
    state = _loaded(instance, None)
    _publish(instance, state, None, sequence, problem.measures.first_member, reserve)
    timetable = Timetable.blank(instance)._replace(completion=problem.busy_for.copy())
    waits, comparisons = _waits(instance, problem.graph), _comparisons(state)
    event_loop.run_all_clusters(
        state, None, instance, waits, reserve.lapses_in, comparisons, timetable, None
    )
    return timetable


class DispatchSimulation:
    """A simulation of movable or wide tasks. Its tables are built once for all runs."""

    def __init__(
        self, instance: Instance, demands: Demands, running_use: RunningUse | None = None
    ) -> None:
        self._instance, self._site, self._cpus = instance, demands.site, demands.cpus
        self._state = state = _loaded(instance, demands)
        self._shapes = new_shape_tables(state, demands, instance.first_machine, instance.first_task)
        if running_use is not None:
            machines = _machine_rows(instance, state)
            self._shapes.machines["shape"]["memory"] = running_use.memory[machines]
            self._shapes.machines["shape"]["gpus"] = running_use.gpus[machines]

    @cached_property
    def _first_slot(self) -> Ints:
        return np.append(0, self._cpus.repeat(np.diff(self._instance.first_task)).cumsum())

    def run(
        self,
        sequence: Ints,
        graph: Graph | None = None,
        reserve: Reserve | None = None,
        busy_for: Floats | None = None,
    ) -> tuple[Timetable, Assignment]:
        """Simulate `sequence`, which holds every place, by cluster and in order.

        `graph` has the dependencies, and `busy_for` says when each job's running tasks end.
        """
        timetable = Timetable.blank(self._instance)
        assignment = Assignment(
            place=np.empty_like(timetable.machine),
            cluster=np.empty_like(timetable.machine),
            first_machine=self._first_slot,
            machines=np.empty(self._first_slot[-1], np.int64),
        )
        self._run(sequence, graph, reserve, busy_for, timetable, assignment)
        return timetable, assignment

    def completion(
        self,
        sequence: Ints,
        graph: Graph | None = None,
        reserve: Reserve | None = None,
        busy_for: Floats | None = None,
    ) -> Floats:
        """Return each job's completion as `run` finds it, in far less memory.

        The kernel never reads what it writes about a task, so all of that goes into one array.
        """
        tasks, jobs = len(self._instance.duration), len(self._instance.weight)
        unread = np.empty(tasks, np.int64)
        times = unread.view(np.float64)
        timetable = Timetable(unread, times, times, np.zeros(jobs))
        no_assignment = Assignment(unread, unread, np.zeros(tasks + 1, np.int64), unread)
        self._run(sequence, graph, reserve, busy_for, timetable, no_assignment)
        return timetable.completion

    def _run(
        self,
        sequence: Ints,
        graph: Graph | None,
        reserve: Reserve | None,
        busy_for: Floats | None,
        timetable: Timetable,
        assignment: Assignment,
    ) -> None:
        instance = self._instance
        state = DispatchState(*map(_copy, self._state))
        shapes = ShapeTables(*map(_copy, self._shapes))
        reserve = reserve or _no_reserve(instance, sequence)
        first_member = self._site[sequence].searchsorted(np.arange(len(instance.first_machine)))
        _publish(instance, state, shapes, sequence, first_member, reserve)
        if busy_for is not None:
            timetable.completion[:] = busy_for
        waits, comparisons = _waits(instance, graph), _comparisons(state)
        event_loop.run_all_clusters(
            state, shapes, instance, waits, reserve.lapses_in, comparisons, timetable, assignment
        )
        assert not state.clusters["waiting"].any(), "a task fits no host of its sites"


def _copy(table: Table) -> Table:
    """Copy a table as bytes, since numpy copies padded records slowly, a field at a time."""
    return table.view(np.uint8).copy().view(table.dtype)


def _comparisons(state: DispatchState) -> int:
    """Return each cluster's allowance of comparisons, which shrinks as the backlog grows."""
    left = MOST_COMPARISONS - _COMPARISONS_PER_TASK * len(state.tasks)
    return max(left, MOST_COMPARISONS // 10) // max(len(state.clusters), 1)


def _no_reserve(instance: Instance, sequence: Ints) -> Reserve:
    return Reserve(
        grade=np.zeros_like(sequence),
        caps=np.zeros((len(instance.first_machine) - 1, GRADES), np.int64),
        running_grade=np.zeros(len(instance.speed), np.int64),
        lapses_in=math.inf,
    )


def _loaded(instance: Instance, demands: Demands | None) -> DispatchState:
    state = new_state(
        instance.first_machine, instance.speed, instance.cluster, instance.first_task, demands
    )
    state.tasks["work"] = instance.duration
    state.machines["free"] = instance.free_at[_machine_rows(instance, state)]
    return state


def _machine_rows(instance: Instance, state: DispatchState) -> Ints:
    """Return the instance's index for each row of the state's machines."""
    rows: Ints = instance.first_machine[state.machines["cluster"]] + state.machines["number"]
    return rows


def _publish(
    instance: Instance,
    state: DispatchState,
    shapes: ShapeTables | None,
    sequence: Ints,
    first_member: Ints,
    reserve: Reserve,
) -> None:
    state.machines["grade"] = reserve.running_grade[_machine_rows(instance, state)]
    state.clusters["waiting"] = members = np.diff(first_member)
    used = members.nonzero()[0]
    spans = np.append(first_member[used], len(sequence))
    scales = np.ones(len(sequence))
    orders.publish(
        state, shapes, sequence, scales, reserve.grade[sequence], spans, reserve.caps[used]
    )


def _waits(instance: Instance, graph: Graph | None) -> Waits:
    jobs, clusters = len(instance.weight), len(instance.first_machine) - 1
    return Waits(
        first_edge=graph.first_edge if graph else np.zeros(jobs + 1, np.int64),
        child=graph.child if graph else np.zeros(0, np.int64),
        parents=graph.parent_counts() if graph else np.zeros(jobs, np.int64),
        tasks=np.diff(instance.first_task[instance.first_subjob]),
        opens=np.zeros(jobs),
        stack=np.empty(jobs, np.int64),
        changed=np.empty(clusters, np.int64),
        has_changed=np.zeros(clusters, bool),
    )
