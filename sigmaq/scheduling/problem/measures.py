"""The loads and lower limits of an instance, from which orderings, bounds and searches start."""

from typing import NamedTuple

import numpy as np

from sigmaq.kernels.arrays import Floats, Ints
from sigmaq.kernels.compiling import kernel
from sigmaq.scheduling.problem.instance import Instance, by_cluster

NEGLIGIBLE = 1e-100  # Less work than this counts as none, so that ratios and squares stay in range.


class Measures(NamedTuple):
    load: Floats  # A subjob's load is its work over its cluster's total speed: pⱼᵢ ÷ μᵢ.
    solo: Floats  # Its solo time is its work over the speed that it can use at once: pⱼᵢ ÷ μⱼᵢ.
    floor: Floats  # A job's floor is the least that max(completion, due) can be in any schedule.
    members: Ints  # These are all subjobs, grouped by cluster.
    first_member: Ints  # Each cluster's span of `members` begins here.
    fastest: Ints  # These are all machines, grouped by cluster and fastest first.


def measure(instance: Instance) -> Measures:
    first_machine = instance.first_machine
    clusters, subjobs = len(first_machine) - 1, len(instance.job)
    owner = np.arange(clusters).repeat(first_machine[1:] - first_machine[:-1])
    members = by_cluster(instance, np.arange(subjobs))
    measures = Measures(
        load=np.zeros(subjobs),
        solo=np.zeros(subjobs),
        floor=instance.due.copy(),
        members=members,
        first_member=instance.cluster[members].searchsorted(np.arange(clusters + 1)),
        fastest=np.lexsort((-instance.speed, owner)),
    )
    _measure(instance, measures, np.empty(len(owner)))
    return measures


@kernel
def _measure(instance: Instance, measures: Measures, power: Floats) -> None:
    for cluster in range(len(instance.first_machine) - 1):
        first, last = instance.first_machine[cluster], instance.first_machine[cluster + 1]
        total, opens = 0.0, np.inf
        for rank in range(first, last):
            total += instance.speed[measures.fastest[rank]]
            power[rank] = total
            opens = min(opens, instance.free_at[rank])
        for member in range(measures.first_member[cluster], measures.first_member[cluster + 1]):
            subjob = measures.members[member]
            longest, end = instance.first_task[subjob], instance.first_task[subjob + 1]
            work = 0.0
            for task in range(longest, end):
                work += instance.duration[task]
            solo = work / power[min(first + end - longest, last) - 1]
            if work > NEGLIGIBLE:
                measures.load[subjob], measures.solo[subjob] = work / total, solo
            alone = max(solo, instance.duration[longest] / power[first])
            job = instance.job[subjob]
            floor = max(instance.release[subjob], opens) + alone
            measures.floor[job] = max(measures.floor[job], floor)


def speed_spread(instance: Instance, measures: Measures) -> float:
    """Return the paper's R: the largest ratio of top to mean speed in any cluster in use."""
    spread, speeds = 1.0, instance.speed[measures.fastest].tolist()
    machines, members = instance.first_machine.tolist(), measures.first_member.tolist()
    for cluster in range(len(machines) - 1):
        own = speeds[machines[cluster] : machines[cluster + 1]]
        if members[cluster] < members[cluster + 1] and own[0] != own[-1]:
            spread = max(spread, own[0] * len(own) / sum(own))
    return spread
