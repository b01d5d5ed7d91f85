"""The algorithms that put all jobs in one order, which every cluster then follows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sigmaq.scheduling.compiling import kernel
from sigmaq.scheduling.instance import Floats, Instance, Ints, by_cluster, spans
from sigmaq.scheduling.measures import Measures
from sigmaq.scheduling.mussq import mussq


class Ordering(NamedTuple):
    jobs: Ints  # first to last
    lower_bound: float = 0.0  # on any schedule's objective, where the method yields one


def fifo(instance: Instance, measures: Measures) -> Ordering:
    return Ordering(instance.arrival.argsort(kind="stable"))


def wspt(instance: Instance, measures: Measures) -> Ordering:
    """Least total load for its weight first."""
    weight = instance.weight
    load = np.bincount(instance.job, measures.load, len(weight))
    with np.errstate(divide="ignore", over="ignore"):  # no weight: infinite, and last
        ratio = np.divide(load, weight, out=np.zeros(len(load)), where=load > 0)
    return Ordering(ratio.argsort(kind="stable"))


def swag(instance: Instance, measures: Measures) -> Ordering:
    """Next, the job that would leave its clusters' queues earliest. Weights play no part."""
    jobs, makespan = np.arange(len(instance.weight)), np.zeros(len(instance.weight))
    _swag(instance, measures, jobs, makespan, np.zeros(len(instance.first_machine)))
    return Ordering(jobs)


def cc_tspt(instance: Instance, measures: Measures) -> Ordering:
    """MUSSQ with each cluster taken for one fast machine."""
    return Ordering(*mussq(instance, measures, instance.due))


def cc_atspt(instance: Instance, measures: Measures) -> Ordering:
    """CC-TSPT that also knows how long each job takes with the clusters to itself."""
    return Ordering(*mussq(instance, measures, measures.floor))


ORDERINGS: dict[str, Callable[[Instance, Measures], Ordering]] = {
    "cc-tspt": cc_tspt,
    "cc-atspt": cc_atspt,
    "wspt": wspt,
    "swag": swag,
    "fifo": fifo,
}


def sequence_by(instance: Instance, key: Floats | Ints) -> Ints:
    """The subjobs grouped by cluster, each group by rising key and then in file order."""
    return np.lexsort((key, instance.cluster))


def sequence_of(instance: Instance, jobs: Ints) -> Ints:
    """The subjobs grouped by cluster, each group in the order of `jobs`."""
    return by_cluster(instance, spans(instance.first_subjob, jobs))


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
        for position in range(best, done, -1):  # a shift, not a swap, keeps ties in file order
            jobs[position] = jobs[position - 1]
        jobs[done] = chosen
        for subjob in range(instance.first_subjob[chosen], instance.first_subjob[chosen + 1]):
            cluster = instance.cluster[subjob]
            queue[cluster] += measures.load[subjob]
            for member in range(measures.first_member[cluster], measures.first_member[cluster + 1]):
                other = measures.members[member]
                job = instance.job[other]
                makespan[job] = max(makespan[job], queue[cluster] + measures.load[other])
