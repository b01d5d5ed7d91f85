"""The primal-dual ordering of Mastrolilli, Queyranne, Schulz, Svensson and Uhan."""

from typing import NamedTuple

import numpy as np

from sigmaq.scheduling.compiling import kernel
from sigmaq.scheduling.instance import Floats, Instance, Ints
from sigmaq.scheduling.measures import Measures

PLACED = -1.0  # in place of a job's remaining weight
# A load kept by subtraction is summed afresh once it has shrunk this much, before the rounding
# left by month-long tasks can swamp microsecond ones.
REFRESH = 1e-4


class _Remaining(NamedTuple):
    """The jobs not yet placed. Each cluster's entries lie together and shrink in place."""

    weight: Floats  # by job
    job: Ints  # by entry
    load: Floats  # by entry
    solo: Floats  # by entry
    end: Ints  # by cluster: one past its last entry
    total: Floats  # by cluster: the load left
    summed: Floats  # by cluster: `total` when it was last exact


def mussq(instance: Instance, measures: Measures, floor: Floats) -> tuple[Ints, float]:
    """An order of jobs, and the lower bound that its dual solution proves.

    Each job has an imaginary cluster to itself, with a load of `floor`.
    """
    members, clusters = measures.members, len(measures.first_member) - 1
    remaining = _Remaining(
        weight=instance.weight.copy(),
        job=instance.job[members],
        load=measures.load[members],
        solo=measures.solo[members],
        end=measures.first_member[1:].copy(),
        total=np.zeros(clusters),
        summed=np.zeros(clusters),
    )
    order = np.empty(len(floor), np.int64)
    return order, _mussq(instance, measures, remaining, floor, floor.argsort(kind="stable"), order)


@kernel
def _mussq(
    instance: Instance,
    measures: Measures,
    left: _Remaining,
    floor: Floats,
    rising: Ints,
    order: Ints,
) -> float:
    first = measures.first_member
    for cluster in range(len(left.total)):
        _refresh(left, first, cluster)
    bound, highest = 0.0, len(order) - 1
    for position in range(len(order) - 1, -1, -1):
        while left.weight[rising[highest]] == PLACED:
            highest -= 1
        last = rising[highest]
        bottleneck, heaviest = -1, floor[last]
        for cluster in range(len(left.total)):
            if left.total[cluster] > heaviest:
                bottleneck, heaviest = cluster, left.total[cluster]
        if bottleneck < 0:
            bound += left.weight[last] * floor[last]
        else:
            last, gain = _charge(left, first, bottleneck)
            bound += gain
        order[position] = last
        left.weight[last] = PLACED
        for subjob in range(instance.first_subjob[last], instance.first_subjob[last + 1]):
            left.total[instance.cluster[subjob]] -= measures.load[subjob]
        for subjob in range(instance.first_subjob[last], instance.first_subjob[last + 1]):
            cluster = instance.cluster[subjob]
            if left.total[cluster] < REFRESH * left.summed[cluster]:
                _refresh(left, first, cluster)
    return bound


@kernel
def _refresh(left: _Remaining, first: Ints, cluster: int) -> None:
    total = 0.0
    for entry in range(first[cluster], left.end[cluster]):
        if left.weight[left.job[entry]] != PLACED:
            total += left.load[entry]
    left.total[cluster] = left.summed[cluster] = total


@kernel
def _charge(left: _Remaining, first: Ints, cluster: int) -> tuple[int, float]:
    """Charge the cluster's jobs by load until one has no weight left: that job, and the gain."""
    end, last, price = first[cluster], -1, np.inf
    total = own = 0.0
    for entry in range(first[cluster], left.end[cluster]):
        job, load, solo = left.job[entry], left.load[entry], left.solo[entry]
        if left.weight[job] != PLACED and load > 0:
            left.job[end], left.load[end], left.solo[end] = job, load, solo
            end += 1
            total += load
            own += load * solo
            if left.weight[job] / load <= price:
                last, price = job, left.weight[job] / load
    left.end[cluster] = end
    if price == np.inf:  # loads too small to divide by; charging nothing keeps the bound true
        return last, 0.0
    for entry in range(first[cluster], end):
        job = left.job[entry]
        left.weight[job] = max(left.weight[job] - price * left.load[entry], 0.0)
    return last, price * (total * total + own) / 2
