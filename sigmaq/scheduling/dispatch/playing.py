"""The dispatch rule played to the end, with every task as long as its estimate."""

import math
from typing import NamedTuple

import numpy as np

from sigmaq.scheduling.dispatch import rule
from sigmaq.scheduling.dispatch.state import GRADES, Dispatch, Waits, new_dispatch
from sigmaq.scheduling.instance import Instance, Ints
from sigmaq.scheduling.measures import Measures
from sigmaq.scheduling.pipelines.problem import Pipelines
from sigmaq.scheduling.placement import Timetable

# Of slow machines with faster ones. Beyond these, a forecast of mixed speeds is rough.
MOST_COMPARISONS = 10_000_000
_COMPARISONS_PER_TASK = 30  # take as long as starting a task does


class Reserve(NamedTuple):
    grade: Ints  # by subjob
    caps: Ints  # by cluster and grade: the most machines that may run that grade and above
    running_grade: Ints  # by machine
    lapses_in: float  # seconds after which the caps are lifted, unless a new plan renews them


def play_out(
    instance: Instance, measures: Measures, sequence: Ints, reserve: Reserve | None
) -> Timetable:
    reserve = reserve or _no_reserve(measures)
    state = _published(instance, measures, sequence, reserve, ready=instance.release <= 0)
    timetable, first_member = Timetable.blank(instance), measures.first_member
    comparisons = _comparisons(state)
    rule.play(state, instance, sequence, first_member, reserve.lapses_in, comparisons, timetable)
    return timetable


def play_pipelines(pipelines: Pipelines, sequence: Ints, reserve: Reserve | None) -> Timetable:
    instance, measures, graph = pipelines.instance, pipelines.measures, pipelines.graph
    reserve = reserve or _no_reserve(measures)
    state = _published(instance, measures, sequence, reserve, ready=np.zeros(len(sequence), bool))
    jobs, clusters = len(instance.weight), len(state.clusters)
    waits = Waits(
        first_edge=graph.first_edge,
        child=graph.child,
        parents=graph.parent_counts(),
        tasks=np.diff(instance.first_task[instance.first_subjob]),
        opens=np.zeros(jobs),
        stack=np.empty(jobs, np.int64),
        awake=np.empty(clusters, np.int64),
        is_awake=np.zeros(clusters, bool),
    )
    timetable = Timetable.blank(instance)._replace(completion=pipelines.busy_for.copy())
    comparisons = _comparisons(state)
    rule.play_together(state, instance, waits, reserve.lapses_in, comparisons, timetable)
    return timetable


def _comparisons(state: Dispatch) -> int:
    """Each cluster's share. A long backlog leaves time only for those of its first tasks."""
    left = MOST_COMPARISONS - _COMPARISONS_PER_TASK * len(state.tasks)
    return max(left, MOST_COMPARISONS // 10) // max(len(state.clusters), 1)


def _no_reserve(measures: Measures) -> Reserve:
    return Reserve(
        grade=np.zeros_like(measures.members),
        caps=np.zeros((len(measures.first_member) - 1, GRADES), np.int64),
        running_grade=np.zeros_like(measures.fastest),
        lapses_in=math.inf,
    )


def _published(
    instance: Instance, measures: Measures, sequence: Ints, reserve: Reserve, ready: np.ndarray
) -> Dispatch:
    state = new_dispatch(
        instance.first_machine, instance.speed, instance.cluster, instance.first_task
    )
    state.tasks["work"] = instance.duration
    state.subjobs["ready"] = ready
    state.machines["free"] = instance.free_at[measures.fastest]
    state.machines["grade"] = reserve.running_grade[measures.fastest]
    state.clusters["waiting"] = members = np.diff(measures.first_member)
    used = members.nonzero()[0]
    spans = np.append(measures.first_member[used], len(sequence))
    scales = np.ones(len(sequence))
    rule.publish(state, sequence, scales, reserve.grade[sequence], spans, reserve.caps[used])
    return state
