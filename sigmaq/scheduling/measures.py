"""The sums and floors of an instance that orderings, bounds and searches all start from."""

from typing import NamedTuple

import numpy as np

from sigmaq.scheduling.compiling import kernel
from sigmaq.scheduling.instance import Floats, Instance, Ints, by_cluster

NEGLIGIBLE = 1e-100  # seconds of work that count as none, so that ratios and squares stay in range


class Measures(NamedTuple):
    load: Floats  # by subjob: its work over the cluster's total speed
    solo: Floats  # by subjob: its work over the speed of as many machines as it can use at once
    floor: Floats  # by job: no schedule charges it for less, due date included
    members: Ints  # the subjobs, grouped by cluster
    first_member: Ints  # by cluster
    fastest: Ints  # the machines, grouped by cluster: faster first, then lower index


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
