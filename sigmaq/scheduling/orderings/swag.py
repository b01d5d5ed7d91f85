"""SWAG, the heuristic of Hung, Golubchik and Yu, as section 5.1 of the paper states it.

It has no guarantee: Theorem 11 shows that it can be any number of times worse than the optimum.
"""

import numpy as np

from sigmaq.kernels.arrays import Floats, Ints
from sigmaq.kernels.compiling import kernel
from sigmaq.scheduling.orderings.ordering import Ordering
from sigmaq.scheduling.problem.instance import Instance
from sigmaq.scheduling.problem.measures import Measures


def swag(instance: Instance, measures: Measures) -> Ordering:
    """Repeatedly take the job that would leave its clusters' queues earliest, ignoring weights."""
    jobs, makespan = np.arange(len(instance.weight)), np.zeros(len(instance.weight))
    _swag(instance, measures, jobs, makespan, np.zeros(len(instance.first_machine)))
    return Ordering(jobs)


@kernel
def _swag(
    instance: Instance, measures: Measures, jobs: Ints, makespan: Floats, queue: Floats
) -> None:
    for subjob in range(len(instance.job)):
        job = instance.job[subjob]
        makespan[job] = max(makespan[job], measures.load[subjob])
    for done in range(len(jobs)):
        best, least = done, makespan[jobs[done]]
        for position in range(done + 1, len(jobs)):
            if makespan[jobs[position]] < least:
                best, least = position, makespan[jobs[position]]
        chosen = jobs[best]
        # Shifting, unlike swapping, keeps ties in file order.
        for position in range(best, done, -1):
            jobs[position] = jobs[position - 1]
        jobs[done] = chosen
        for subjob in range(instance.first_subjob[chosen], instance.first_subjob[chosen + 1]):
            cluster = instance.cluster[subjob]
            queue[cluster] += measures.load[subjob]
            for member in range(measures.first_member[cluster], measures.first_member[cluster + 1]):
                other = measures.members[member]
                job = instance.job[other]
                makespan[job] = max(makespan[job], queue[cluster] + measures.load[other])
