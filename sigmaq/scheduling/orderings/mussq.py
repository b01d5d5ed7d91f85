"""MUSSQ, the primal-dual ordering of Mastrolilli, Queyranne, Schulz, Svensson and Uhan.

Section 5.2 of the paper uses it as a 2-approximation for concurrent open shop. The order is filled
from the back. The cluster with the most load left charges its jobs a price for each second of load,
and the first job to run out of weight goes last.

A *local* job has one subjob, and a *shared* job has several. Local jobs run out in an order that is
known beforehand, so only shared jobs are charged one by one. That takes quadratic time. With very
many shared jobs, a cluster therefore raises its price until it has lost a *block* of its load, and
only then charges the remaining jobs.
"""

from typing import NamedTuple

import numpy as np

from sigmaq.kernels.arrays import Floats, Ints
from sigmaq.kernels.compiling import inlined_kernel, kernel
from sigmaq.kernels.numba_internals import prefetch
from sigmaq.scheduling.problem.instance import Instance, by_cluster
from sigmaq.scheduling.problem.measures import Measures

PLACED = -1.0  # A job's remaining weight is set to this once the job is in the order.
BLOCK = 0.01  # A block is this share of the busiest cluster's load.
EXACT_CHARGES = 10**8  # Blocks are used if jobs × the most shared jobs at a cluster exceeds this.
FAR_LEVELS = 6  # This many of a tree's lowest levels are too large for the processor's cache.


class _Remaining(NamedTuple):
    """The jobs not yet placed. A cluster's entries are its shared jobs, then its local ones."""

    weight: Floats  # Each job has this weight left. A local job's is not kept up to date.
    job: Ints  # This and `load` have a value for each entry.
    load: Floats
    shared_end: Ints  # Each cluster's shared entries end here.
    next_local: Ints  # This entry is each cluster's local job with the least weight ÷ load.
    charged: Floats  # Each cluster's price has risen to this.
    guess: Floats  # Each cluster's next block will probably raise its price by less than this.
    # Each cluster has a tree of sums of (load, load × solo). A total kept by subtraction would let
    # the rounding left by month-long tasks swamp microsecond ones.
    sums: Floats
    leaf: Ints  # Each subjob has this node in its cluster's tree.
    shortlist: Ints  # These shared entries may go last in the current block.
    ratio: Floats  # This rise in price would leave a shortlisted entry's job with no weight.


def block_share(instance: Instance) -> float:
    """Return the share of load in a block, or 0 if the exact method is quick enough."""
    jobs = len(instance.weight)
    if jobs * jobs <= EXACT_CHARGES:
        return 0.0
    shared = instance.cluster[np.diff(instance.first_subjob)[instance.job] > 1]
    return BLOCK if jobs * int(np.bincount(shared).max(initial=0)) > EXACT_CHARGES else 0.0


def mussq(instance: Instance, measures: Measures, floor: Floats) -> tuple[Ints, float]:
    """Return an order of jobs, and the lower bound that its dual solution proves.

    Each job has an imaginary cluster to itself, with a load of `floor`.
    """
    subjobs, clusters = len(instance.job), len(measures.first_member) - 1
    ratio = np.empty(subjobs)
    _local_ratios(instance, measures.load, ratio)
    entries = _entries(instance, ratio)
    remaining = _Remaining(
        weight=instance.weight.copy(),
        job=instance.job[entries],
        load=measures.load[entries],
        shared_end=np.empty(clusters, np.int64),
        next_local=np.empty(clusters, np.int64),
        charged=np.zeros(clusters),
        guess=np.full(clusters, np.inf),
        sums=np.zeros((2 * subjobs + 2, 2)),
        leaf=np.empty(subjobs, np.int64),
        shortlist=np.empty(len(floor), np.int64),
        ratio=ratio,
    )
    order = np.empty(len(floor), np.int64)
    rising = floor.argsort(kind="stable")
    return order, _mussq(instance, measures, remaining, floor, rising, block_share(instance), order)


def _entries(instance: Instance, ratio: Floats) -> Ints:
    """Sort the subjobs by cluster and then by ratio, with later jobs first among equals."""
    later_first = np.arange(len(ratio))[::-1]
    shared, local = later_first[ratio[::-1] < 0], later_first[ratio[::-1] >= 0]
    entries = np.append(shared, local[ratio[local].argsort(kind="stable")])
    return by_cluster(instance, entries)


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
    block: float,
    order: Ints,
) -> float:
    first = measures.first_member
    for cluster in range(len(left.charged)):
        _build_tree(instance, measures, left, cluster)
    bound, highest, unplaced = 0.0, len(order) - 1, len(order)
    while unplaced:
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
        if bottleneck < 0:
            weight, subjob = left.weight[last], instance.first_subjob[last]
            if _is_local(instance, last):
                weight -= left.charged[instance.cluster[subjob]] * measures.load[subjob]
            bound += max(weight, 0.0) * floor[last]
            unplaced -= 1
            order[unplaced] = last
            _take_off(instance, first, left, last)
            continue
        total = 2 * first[bottleneck] + 1  # This is the root of the cluster's tree.
        listed = _shortlist(left, first, bottleneck, block * heaviest)
        if not listed and left.guess[bottleneck] < np.inf:
            left.guess[bottleneck] = np.inf
            continue
        taken, rise = 0, 0.0
        goal = (1 - block) * heaviest
        while True:
            last, price = _cheapest_local(left, first, bottleneck)
            if taken < listed and _is_cheaper(left, left.shortlist[taken], price, last):
                last, price = left.job[left.shortlist[taken]], left.ratio[left.shortlist[taken]]
                taken += 1
                _prefetch_next(instance, first, left, taken, listed)
            bound += (price - rise) * (left.sums[total, 0] ** 2 + left.sums[total, 1]) / 2
            rise = price
            unplaced -= 1
            order[unplaced] = last
            _take_off(instance, first, left, last)
            if left.sums[total, 0] <= goal or 0 < listed == taken:
                break
        _charge(left, first, bottleneck, rise)
        if block and listed:
            left.guess[bottleneck] = 1.5 * rise if left.sums[total, 0] <= goal else np.inf
    return bound


@inlined_kernel
def _prefetch_next(
    instance: Instance, first: Ints, left: _Remaining, taken: int, listed: int
) -> None:
    """Prefetch, in three stages, what `_take_off` will read of the next listed jobs."""
    if taken + 2 < listed:
        prefetch(instance.first_subjob, left.job[left.shortlist[taken + 2]])
        subjob = instance.first_subjob[left.job[left.shortlist[taken + 1]]]
        prefetch(instance.cluster, subjob)
        prefetch(left.leaf, subjob)
        job = left.job[left.shortlist[taken]]
        for subjob in range(instance.first_subjob[job], instance.first_subjob[job + 1]):
            root = 2 * first[instance.cluster[subjob]]
            for level in range(FAR_LEVELS):
                prefetch(left.sums, root + (left.leaf[subjob] >> level))


@inlined_kernel
def _take_off(instance: Instance, first: Ints, left: _Remaining, job: int) -> None:
    left.weight[job] = PLACED
    for subjob in range(instance.first_subjob[job], instance.first_subjob[job + 1]):
        _remove(left.sums, 2 * first[instance.cluster[subjob]], left.leaf[subjob])


@kernel
def _build_tree(instance: Instance, measures: Measures, left: _Remaining, cluster: int) -> None:
    first, last = measures.first_member[cluster], measures.first_member[cluster + 1]
    root, shared_end = 2 * first, first
    for member in range(first, last):
        subjob, node = measures.members[member], last - first + member - first
        left.leaf[subjob] = node
        left.sums[root + node, 0] = measures.load[subjob]
        left.sums[root + node, 1] = measures.load[subjob] * measures.solo[subjob]
        shared_end += not _is_local(instance, instance.job[subjob])
    for node in range(last - first - 1, 0, -1):
        for column in range(2):
            left.sums[root + node, column] = (
                left.sums[root + 2 * node, column] + left.sums[root + 2 * node + 1, column]
            )
    left.shared_end[cluster] = left.next_local[cluster] = shared_end


@kernel
def _remove(sums: Floats, root: int, node: int) -> None:
    load = product = sums[root + node, 0] = sums[root + node, 1] = 0.0
    while node > 1:
        sibling, parent = np.uint64(root + (node ^ 1)), np.uint64(root + (node >> 1))
        sums[parent, 0] = load = load + sums[sibling, 0]
        sums[parent, 1] = product = product + sums[sibling, 1]
        node >>= 1


@inlined_kernel
def _cheapest_local(left: _Remaining, first: Ints, cluster: int) -> tuple[int, float]:
    """Return the local job that runs out of weight next, and the rise in price it needs."""
    local = left.next_local[cluster]
    while local < first[cluster + 1] and left.weight[left.job[local]] == PLACED:
        local += 1
    left.next_local[cluster] = local
    if local == first[cluster + 1] or not left.load[local] > 0:
        return -1, np.inf
    job = left.job[local]
    return job, max(left.weight[job] / left.load[local] - left.charged[cluster], 0.0)


@inlined_kernel
def _is_cheaper(left: _Remaining, entry: int, price: float, job: int) -> bool:
    """Return whether the entry runs out before `job`. A tie keeps the file's order."""
    return bool(left.ratio[entry] < price or (left.ratio[entry] == price and left.job[entry] > job))


@kernel
def _shortlist(left: _Remaining, first: Ints, cluster: int, wanted: float) -> int:
    """List the cheapest shared entries until their load exceeds `wanted`, and count them.

    The list is a max-heap while it is built, and is sorted at the end. Entries above the cluster's
    guess are left out, which at worst ends the block early. Placed jobs' entries are dropped.
    """
    heap, size = left.shortlist, int(np.int64(0))  # A literal 0 would compile `_push` twice.
    held, cutoff = 0.0, left.guess[cluster]
    # numba does not check unsigned indices for negative values, which is quicker.
    begin = end = np.uint64(first[cluster])
    for entry in range(begin, np.uint64(left.shared_end[cluster])):
        job, load = np.uint64(left.job[entry]), left.load[entry]
        if left.weight[job] == PLACED or not load > 0:
            continue
        kept = int(np.int64(end))
        left.job[end], left.load[end] = job, load
        end += np.uint64(1)
        # Most entries fail this test, which saves a division.
        if left.weight[job] > (1 + 1e-9) * cutoff * load:
            continue
        left.ratio[kept] = left.weight[job] / load
        if held > wanted and left.ratio[kept] >= cutoff:
            continue
        _push(left, size, kept)
        size += 1
        held += load
        while size > 1 and (not wanted or held - left.load[heap[0]] > wanted):
            held = max(held - left.load[heap[0]], load)
            size -= 1
            _pop(left, size)
        if held > wanted:
            cutoff = left.ratio[heap[0]]
    left.shared_end[cluster] = end
    for smaller in range(size - 1, 0, -1):
        _pop(left, smaller)
    return size


@inlined_kernel
def _push(left: _Remaining, node: int, entry: int) -> None:
    heap = left.shortlist
    while node and _is_cheaper(left, heap[(node - 1) // 2], left.ratio[entry], left.job[entry]):
        heap[node] = heap[(node - 1) // 2]
        node = (node - 1) // 2
    heap[node] = entry


@inlined_kernel
def _pop(left: _Remaining, size: int) -> None:
    """Shrink the heap to `size`, and leave its top just past the end."""
    heap, node = left.shortlist, 0
    entry, heap[size] = heap[size], heap[0]
    while 2 * node + 1 < size:
        child, other = 2 * node + 1, min(2 * node + 2, size - 1)
        if _is_cheaper(left, heap[child], left.ratio[heap[other]], left.job[heap[other]]):
            child = other
        if not _is_cheaper(left, entry, left.ratio[heap[child]], left.job[heap[child]]):
            break
        heap[node] = heap[child]
        node = child
    heap[node] = entry


@kernel
def _charge(left: _Remaining, first: Ints, cluster: int, rise: float) -> None:
    left.charged[cluster] += rise
    for entry in range(np.uint64(first[cluster]), np.uint64(left.shared_end[cluster])):
        job = np.uint64(left.job[entry])
        weight = left.weight[job]
        # A placed job keeps its negative marker.
        left.weight[job] = max(weight - rise * left.load[entry], min(weight, 0.0))
