"""The primal-dual ordering of Mastrolilli, Queyranne, Schulz, Svensson and Uhan.

The order is filled from the back. The cluster with the most load left charges its jobs a price for
each second of load, and the first job to run out of weight goes last. Jobs with one subjob run out
in an order known beforehand, so only those with several are charged one by one.
"""

from typing import NamedTuple

import numpy as np

from sigmaq.scheduling.compiling import kernel
from sigmaq.scheduling.instance import Floats, Instance, Ints
from sigmaq.scheduling.measures import Measures

PLACED = -1.0  # in place of a job's remaining weight


class _Remaining(NamedTuple):
    """The jobs not yet placed. A cluster's entries are its shared jobs, then its local ones."""

    weight: Floats  # by job; a local job's is not kept up to date
    job: Ints  # by entry
    load: Floats  # by entry
    shared_end: Ints  # by cluster: one past its last shared entry
    next_local: Ints  # by cluster: the entry of the local job with the least weight for its load
    charged: Floats  # by cluster: its prices so far, summed
    # Rows of (load, load × solo) in a tree of sums for each cluster. A total kept by subtraction
    # would let the rounding left by month-long tasks swamp microsecond ones.
    sums: Floats
    leaf: Ints  # by subjob: its node in its cluster's tree


def mussq(instance: Instance, measures: Measures, floor: Floats) -> tuple[Ints, float]:
    """An order of jobs, and the lower bound that its dual solution proves.

    Each job has an imaginary cluster to itself, with a load of `floor`.
    """
    subjobs, clusters = len(instance.job), len(measures.first_member) - 1
    ratio = np.empty(subjobs)
    _local_ratios(instance, measures.load, ratio)
    entries = np.lexsort((-instance.job, ratio, instance.cluster))
    remaining = _Remaining(
        weight=instance.weight.copy(),
        job=instance.job[entries],
        load=measures.load[entries],
        shared_end=np.empty(clusters, np.int64),
        next_local=np.empty(clusters, np.int64),
        charged=np.zeros(clusters),
        sums=np.zeros((2 * subjobs + 2, 2)),
        leaf=np.empty(subjobs, np.int64),
    )
    order = np.empty(len(floor), np.int64)
    return order, _mussq(instance, measures, remaining, floor, floor.argsort(kind="stable"), order)


@kernel
def _local_ratios(instance: Instance, load: Floats, ratio: Floats) -> None:
    for subjob in range(len(load)):
        job = instance.job[subjob]
        local = instance.weight[job] / load[subjob] if load[subjob] > 0 else np.inf
        ratio[subjob] = local if _is_local(instance, job) else -1.0


@kernel
def _is_local(instance: Instance, job: int) -> bool:
    return bool(instance.first_subjob[job + 1] - instance.first_subjob[job] == 1)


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
    for cluster in range(len(left.charged)):
        _plant(instance, measures, left, cluster)
    bound, highest = 0.0, len(order) - 1
    for position in range(len(order) - 1, -1, -1):
        while left.weight[rising[highest]] == PLACED:
            highest -= 1
        last = rising[highest]
        bottleneck, heaviest = -1, floor[last]
        for cluster in range(len(left.charged)):
            if (
                first[cluster] < first[cluster + 1]
                and left.sums[2 * first[cluster] + 1, 0] > heaviest
            ):
                bottleneck, heaviest = cluster, left.sums[2 * first[cluster] + 1, 0]
        if bottleneck >= 0:
            last, price = _charge(left, first, bottleneck)
            bound += price * (heaviest * heaviest + left.sums[2 * first[bottleneck] + 1, 1]) / 2
        else:
            weight, subjob = left.weight[last], instance.first_subjob[last]
            if _is_local(instance, last):
                weight -= left.charged[instance.cluster[subjob]] * measures.load[subjob]
            bound += max(weight, 0.0) * floor[last]
        order[position] = last
        left.weight[last] = PLACED
        for subjob in range(instance.first_subjob[last], instance.first_subjob[last + 1]):
            _remove(left.sums, 2 * first[instance.cluster[subjob]], left.leaf[subjob])
    return bound


@kernel
def _plant(instance: Instance, measures: Measures, left: _Remaining, cluster: int) -> None:
    first, last = measures.first_member[cluster], measures.first_member[cluster + 1]
    root, shared_end = 2 * first, first
    for member in range(first, last):
        subjob, node = measures.members[member], last - first + member - first
        left.leaf[subjob] = node
        left.sums[root + node, 0] = measures.load[subjob]
        left.sums[root + node, 1] = measures.load[subjob] * measures.solo[subjob]
        shared_end += not _is_local(instance, instance.job[subjob])
    for node in range(last - first - 1, 0, -1):
        _add_up(left.sums, root, node)
    left.shared_end[cluster] = left.next_local[cluster] = shared_end


@kernel
def _remove(sums: Floats, root: int, node: int) -> None:
    sums[root + node, 0] = sums[root + node, 1] = 0.0
    while node > 1:
        node >>= 1
        _add_up(sums, root, node)


@kernel
def _add_up(sums: Floats, root: int, node: int) -> None:
    for column in range(2):
        children = root + 2 * node
        sums[root + node, column] = sums[children, column] + sums[children + 1, column]


@kernel
def _charge(left: _Remaining, first: Ints, cluster: int) -> tuple[int, float]:
    """Raise the cluster's price until a job has no weight left: that job, and the rise."""
    last, price, local = -1, np.inf, left.next_local[cluster]
    while local < first[cluster + 1] and left.weight[left.job[local]] == PLACED:
        local += 1
    left.next_local[cluster] = local
    if local < first[cluster + 1] and left.load[local] > 0:
        last = left.job[local]
        price = max(left.weight[last] / left.load[local] - left.charged[cluster], 0.0)
    begin = end = np.uint64(first[cluster])  # unsigned indices need no check for wrapping round
    for entry in range(begin, np.uint64(left.shared_end[cluster])):
        job, load = np.uint64(left.job[entry]), left.load[entry]
        if left.weight[job] != PLACED and load > 0:
            left.job[end], left.load[end] = job, load
            end += np.uint64(1)
            if left.weight[job] > 2 * price * load:  # most are, and it saves a division
                continue
            ratio = left.weight[job] / load
            if ratio < price or (
                ratio == price and left.job[entry] > last
            ):  # ties keep the file's order
                last, price = left.job[entry], ratio
    left.shared_end[cluster] = end
    left.charged[cluster] += price
    for entry in range(begin, end):
        job = np.uint64(left.job[entry])
        left.weight[job] = max(left.weight[job] - price * left.load[entry], 0.0)
    return last, price
