"""The dispatch rule played out turn by turn, for forecasts on machines of mixed speeds.

A task that a slow machine leaves to a fast one may lose its place to a subjob released before the
fast one is free, so there is no shorter way to the exact outcome.
"""

from typing import NamedTuple

import numpy as np

from sigmaq.planning.reserve import Reserve
from sigmaq.scheduling.compiling import kernel
from sigmaq.scheduling.dispatch import GRADES, LOOKAHEAD
from sigmaq.scheduling.instance import Floats, Instance, Ints
from sigmaq.scheduling.measures import Measures
from sigmaq.scheduling.placement import Timetable

MOST_STEPS = 2e8  # at worst, which is about a tenth of a second
PENDING = -1  # in place of a task's machine


class _State(NamedTuple):
    speed: Floats  # by machine, fastest first within each cluster, as are the next three
    free: Floats
    grade: Ints
    promised: Floats  # when it would be free of the tasks left to it in this turn
    cursor: Ints  # by subjob: its first pending task


def is_worth_rehearsing(instance: Instance, measures: Measures) -> bool:
    """Whether any cluster has mixed speeds, and the instance is small enough."""
    first, speed = instance.first_machine, instance.speed[measures.fastest]
    turn = np.diff(measures.first_member) + np.diff(first) ** 2
    steps = np.diff(instance.first_task) @ turn[instance.cluster]
    return bool(steps <= MOST_STEPS and (speed[first[:-1]] > speed[first[1:] - 1]).any())


def rehearse(instance: Instance, measures: Measures, sequence: Ints, reserve: Reserve) -> Timetable:
    timetable, fastest = Timetable.blank(instance), measures.fastest
    timetable.machine.fill(PENDING)
    state = _State(
        instance.speed[fastest],
        instance.free_at[fastest],
        reserve.running_grade[fastest],
        np.empty(len(fastest)),
        instance.first_task[:-1].copy(),
    )
    _rehearse(instance, measures, sequence, reserve, timetable, state)
    return timetable


@kernel
def _rehearse(
    instance: Instance,
    measures: Measures,
    sequence: Ints,
    reserve: Reserve,
    out: Timetable,
    state: _State,
) -> None:
    for cluster in range(len(instance.first_machine) - 1):
        low, high = instance.first_machine[cluster], instance.first_machine[cluster + 1]
        head, end = measures.first_member[cluster], measures.first_member[cluster + 1]
        now = 0.0
        while head < end:
            later, declined = reserve.lapses_in if now < reserve.lapses_in else np.inf, 0.0
            for rank in range(low, high):
                if state.free[rank] <= now and state.speed[rank] != declined:
                    grades = _open_grades(reserve, state, cluster, low, high, now)
                    order = sequence[head:end]
                    subjob, task = _choose(
                        instance, order, reserve, out, state, low, rank, grades, now
                    )
                    if task < 0:
                        declined = state.speed[rank]  # and so would the others of its speed
                        continue
                    finish = now + instance.duration[task] / state.speed[rank]
                    state.free[rank], state.grade[rank] = finish, reserve.grade[subjob]
                    out.machine[task] = measures.fastest[rank] - low
                    out.start[task], out.end[task] = now, finish
                    job = instance.job[subjob]
                    out.completion[job] = max(out.completion[job], finish)
                    later = min(later, finish)
                    last = instance.first_task[subjob + 1]
                    while state.cursor[subjob] < last and out.machine[state.cursor[subjob]] >= 0:
                        state.cursor[subjob] += 1
                elif state.free[rank] > now:
                    later = min(later, state.free[rank])
            while (
                head < end
                and state.cursor[sequence[head]] == instance.first_task[sequence[head] + 1]
            ):
                head += 1
            for place in range(head, end):
                if instance.release[sequence[place]] > now:
                    later = min(later, instance.release[sequence[place]])
            now = later


@kernel
def _open_grades(
    reserve: Reserve, state: _State, cluster: int, low: int, high: int, now: float
) -> int:
    for grade in range(1, GRADES if now < reserve.lapses_in else 0):
        running = 0
        for rank in range(low, high):
            running += state.free[rank] > now and state.grade[rank] >= grade
        if running >= reserve.caps[cluster, grade]:
            return grade
    return GRADES


@kernel
def _choose(
    instance: Instance,
    order: Ints,
    reserve: Reserve,
    out: Timetable,
    state: _State,
    low: int,
    own: int,
    grades: int,
    now: float,
) -> tuple[int, int]:
    """The subjob and the task that the machine ranked `own` takes, or -1 for both."""
    high, passed = low, 0
    while state.speed[high] > state.speed[own]:
        state.promised[high] = max(state.free[high], now)
        high += 1
    for subjob in order:
        if instance.release[subjob] > now or reserve.grade[subjob] >= grades:
            continue
        for task in range(state.cursor[subjob], instance.first_task[subjob + 1]):
            if out.machine[task] == PENDING:
                work, best, end = instance.duration[task], low, np.inf
                for rival in range(low, high):
                    if state.promised[rival] + work / state.speed[rival] < end:
                        best, end = rival, state.promised[rival] + work / state.speed[rival]
                if passed == LOOKAHEAD or end > now + work / state.speed[own]:
                    return subjob, task
                state.promised[best], passed = end, passed + 1
    return -1, -1
