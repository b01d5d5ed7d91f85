"""What the dispatch rule will make of an order, if estimates hold and nothing else arrives."""

import math

import numpy as np

from sigmaq.planning.reserve import Reserve
from sigmaq.scheduling.dispatch import rule
from sigmaq.scheduling.dispatch.state import GRADES, new_dispatch
from sigmaq.scheduling.instance import Instance, Ints
from sigmaq.scheduling.measures import Measures
from sigmaq.scheduling.placement import Timetable, list_lpt

# Of slow machines with faster ones: about 10 ms. Beyond these, a forecast of mixed speeds is rough.
MOST_COMPARISONS = 10_000_000


def forecast(
    instance: Instance, measures: Measures, sequence: Ints, reserve: Reserve | None
) -> Timetable:
    if reserve is None and not instance.release.any():
        return list_lpt(instance, measures, sequence)  # the same, several times sooner
    return play_out(instance, measures, sequence, reserve)


def play_out(
    instance: Instance, measures: Measures, sequence: Ints, reserve: Reserve | None
) -> Timetable:
    state = new_dispatch(
        instance.first_machine, instance.speed, instance.cluster, instance.first_task
    )
    clusters, first_member = len(state.clusters), measures.first_member
    reserve = reserve or Reserve(
        grade=np.zeros_like(sequence),
        caps=np.zeros((clusters, GRADES), np.int64),
        running_grade=np.zeros_like(measures.fastest),
        lapses_in=math.inf,
    )
    state.tasks["work"] = instance.duration
    state.subjobs["ready"] = instance.release <= 0
    state.machines["free"] = instance.free_at[measures.fastest]
    state.machines["grade"] = reserve.running_grade[measures.fastest]
    state.clusters["waiting"] = np.diff(first_member)
    scales = np.ones(len(sequence))
    rule.publish(state, sequence, scales, reserve.grade[sequence], first_member, reserve.caps)
    timetable, comparisons = Timetable.blank(instance), MOST_COMPARISONS // max(clusters, 1)
    rule.play(state, instance, sequence, first_member, reserve.lapses_in, comparisons, timetable)
    return timetable
