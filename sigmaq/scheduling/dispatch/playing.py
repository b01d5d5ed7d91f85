"""The dispatch rule played to the end, with every task as long as its estimate."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sigmaq.scheduling.demands import Demands
from sigmaq.scheduling.dispatch import clock, orders
from sigmaq.scheduling.dispatch.fit import Fit, new_fit
from sigmaq.scheduling.dispatch.state import GRADES, Dispatch, Table, Waits, new_dispatch
from sigmaq.scheduling.general.graph import Graph
from sigmaq.scheduling.general.problem import Problem
from sigmaq.scheduling.instance import Floats, Instance, Ints
from sigmaq.scheduling.measures import Measures
from sigmaq.scheduling.timetable import Seats, Timetable

# Of machines with faster ones, and of hosts for promises. Beyond these, a forecast is rough.
MOST_COMPARISONS = 10_000_000
_COMPARISONS_PER_TASK = 30  # take as long as starting a task does


class Reserve(NamedTuple):
    grade: Ints  # by place: a subjob has one at each of its sites
    caps: Ints  # by cluster and grade: the most machines that may run that grade and above
    running_grade: Ints  # by machine
    lapses_in: float  # seconds after which the caps are lifted, unless a new plan renews them


class Held(NamedTuple):
    """By machine: what the running task that has it as its first holds, beyond machines."""

    memory: Floats
    gpus: Floats


def play_out(
    instance: Instance, measures: Measures, sequence: Ints, reserve: Reserve | None
) -> Timetable:
    reserve = reserve or _no_reserve(instance, sequence)
    state, first_member = _loaded(instance, None), measures.first_member
    state.subjobs["ready"] = instance.release <= 0
    _publish(instance, state, None, sequence, first_member, reserve)
    timetable, comparisons = Timetable.blank(instance), _comparisons(state)
    clock.play(state, instance, sequence, first_member, reserve.lapses_in, comparisons, timetable)
    return timetable


def play_pipelines(problem: Problem, sequence: Ints, reserve: Reserve | None) -> Timetable:
    instance = problem.instance
    reserve = reserve or _no_reserve(instance, sequence)
    state = _loaded(instance, None)
    _publish(instance, state, None, sequence, problem.measures.first_member, reserve)
    timetable = Timetable.blank(instance)._replace(completion=problem.busy_for.copy())
    waits, comparisons = _waits(instance, problem.graph), _comparisons(state)
    clock.play_together(
        state, None, instance, waits, reserve.lapses_in, comparisons, timetable, None
    )
    return timetable


def play_demands(
    instance: Instance, demands: Demands, sequence: Ints, graph: Graph | None = None
) -> tuple[Timetable, Seats]:
    return Player(instance, demands).play(sequence, graph)


class Player:
    """Plays out movable and wide tasks. It lays out its tables once, for any number of orders."""

    def __init__(self, instance: Instance, demands: Demands, held: Held | None = None) -> None:
        self._instance, self._site, self._cpus = instance, demands.site, demands.cpus
        self._state = state = _loaded(instance, demands)
        self._fit = new_fit(state, demands, instance.first_machine, instance.first_task)
        if held is not None:
            machines = _machine_rows(instance, state)
            self._fit.holds["shape"]["memory"] = held.memory[machines]
            self._fit.holds["shape"]["gpus"] = held.gpus[machines]

    @cached_property
    def _first_seat(self) -> Ints:
        return np.append(0, self._cpus.repeat(np.diff(self._instance.first_task)).cumsum())

    def play(
        self,
        sequence: Ints,
        graph: Graph | None = None,
        reserve: Reserve | None = None,
        busy_for: Floats | None = None,
    ) -> tuple[Timetable, Seats]:
        """`sequence` holds every place, grouped by cluster and in order.

        `graph` has the waits between jobs, and `busy_for` says when each job's running tasks end.
        """
        timetable = Timetable.blank(self._instance)
        seats = Seats(
            place=np.empty_like(timetable.machine),
            cluster=np.empty_like(timetable.machine),
            first_machine=self._first_seat,
            machines=np.empty(self._first_seat[-1], np.int64),
        )
        self._play(sequence, graph, reserve, busy_for, timetable, seats)
        return timetable, seats

    def completion(
        self,
        sequence: Ints,
        graph: Graph | None = None,
        reserve: Reserve | None = None,
        busy_for: Floats | None = None,
    ) -> Floats:
        """Each job's completion as `play` finds it, in far less memory.

        The kernel never reads what it writes about a task, so all of that goes into one array.
        """
        tasks, jobs = len(self._instance.duration), len(self._instance.weight)
        unread = np.empty(tasks, np.int64)
        times = unread.view(np.float64)
        timetable = Timetable(unread, times, times, np.zeros(jobs))
        no_seats = Seats(unread, unread, np.zeros(tasks + 1, np.int64), unread)
        self._play(sequence, graph, reserve, busy_for, timetable, no_seats)
        return timetable.completion

    def _play(
        self,
        sequence: Ints,
        graph: Graph | None,
        reserve: Reserve | None,
        busy_for: Floats | None,
        timetable: Timetable,
        seats: Seats,
    ) -> None:
        instance = self._instance
        state, fit = Dispatch(*map(_copy, self._state)), Fit(*map(_copy, self._fit))
        reserve = reserve or _no_reserve(instance, sequence)
        first_member = self._site[sequence].searchsorted(np.arange(len(instance.first_machine)))
        _publish(instance, state, fit, sequence, first_member, reserve)
        if busy_for is not None:
            timetable.completion[:] = busy_for
        waits, comparisons = _waits(instance, graph), _comparisons(state)
        clock.play_together(
            state, fit, instance, waits, reserve.lapses_in, comparisons, timetable, seats
        )
        assert not state.clusters["waiting"].any(), "a task fits no host of its sites"


def _copy(table: Table) -> Table:
    """As bytes, since numpy copies padded records a field at a time."""
    return table.view(np.uint8).copy().view(table.dtype)


def _comparisons(state: Dispatch) -> int:
    """Each cluster's share. A long backlog leaves time only for those of its first tasks."""
    left = MOST_COMPARISONS - _COMPARISONS_PER_TASK * len(state.tasks)
    return max(left, MOST_COMPARISONS // 10) // max(len(state.clusters), 1)


def _no_reserve(instance: Instance, sequence: Ints) -> Reserve:
    return Reserve(
        grade=np.zeros_like(sequence),
        caps=np.zeros((len(instance.first_machine) - 1, GRADES), np.int64),
        running_grade=np.zeros(len(instance.speed), np.int64),
        lapses_in=math.inf,
    )


def _loaded(instance: Instance, demands: Demands | None) -> Dispatch:
    state = new_dispatch(
        instance.first_machine, instance.speed, instance.cluster, instance.first_task, demands
    )
    state.tasks["work"] = instance.duration
    state.machines["free"] = instance.free_at[_machine_rows(instance, state)]
    return state


def _machine_rows(instance: Instance, state: Dispatch) -> Ints:
    """By the state's machine: its number in the instance."""
    rows: Ints = instance.first_machine[state.machines["cluster"]] + state.machines["number"]
    return rows


def _publish(
    instance: Instance,
    state: Dispatch,
    fit: Fit | None,
    sequence: Ints,
    first_member: Ints,
    reserve: Reserve,
) -> None:
    state.machines["grade"] = reserve.running_grade[_machine_rows(instance, state)]
    state.clusters["waiting"] = members = np.diff(first_member)
    used = members.nonzero()[0]
    spans = np.append(first_member[used], len(sequence))
    scales = np.ones(len(sequence))
    orders.publish(state, fit, sequence, scales, reserve.grade[sequence], spans, reserve.caps[used])


def _waits(instance: Instance, graph: Graph | None) -> Waits:
    jobs, clusters = len(instance.weight), len(instance.first_machine) - 1
    return Waits(
        first_edge=graph.first_edge if graph else np.zeros(jobs + 1, np.int64),
        child=graph.child if graph else np.zeros(0, np.int64),
        parents=graph.parent_counts() if graph else np.zeros(jobs, np.int64),
        tasks=np.diff(instance.first_task[instance.first_subjob]),
        opens=np.zeros(jobs),
        stack=np.empty(jobs, np.int64),
        awake=np.empty(clusters, np.int64),
        is_awake=np.zeros(clusters, bool),
    )
