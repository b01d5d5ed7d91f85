"""List-LPT, from section 3 of the paper. Lemma 7 bounds the completion times that it gives."""

import numpy as np

from sigmaq.kernels.arrays import Floats, Ints
from sigmaq.kernels.compiling import inlined_kernel, kernel
from sigmaq.kernels.numba_internals import prefetch
from sigmaq.scheduling.problem.instance import Instance
from sigmaq.scheduling.problem.measures import Measures
from sigmaq.scheduling.problem.timetable import Timetable

AHEAD = 6  # Memory is prefetched this many subjobs ahead.


def list_lpt(instance: Instance, measures: Measures, sequence: Ints) -> Timetable:
    """Place subjobs in turn, longest task first, each task where it ends earliest.

    `sequence` holds every subjob, grouped by cluster. Ties go to the faster machine, then to the
    lower index.
    """
    timetable, machines = Timetable.blank(instance), len(instance.speed)
    tiers = np.empty((machines, 3), np.int64)
    _list_lpt(instance, measures, sequence, timetable, tiers, np.empty(4 * machines))
    return timetable


@kernel
def _list_lpt(
    instance: Instance,
    measures: Measures,
    sequence: Ints,
    out: Timetable,
    tiers: Ints,
    free: Floats,
) -> None:
    for cluster in range(len(instance.first_machine) - 1):
        tier_count = _build_trees(instance, measures.fastest, cluster, tiers, free)
        for position in range(measures.first_member[cluster], measures.first_member[cluster + 1]):
            if position + 2 * AHEAD < len(sequence):
                _prefetch_next(
                    instance, out, sequence[position + AHEAD], sequence[position + 2 * AHEAD]
                )
            subjob = sequence[position]
            job, release = instance.job[subjob], instance.release[subjob]
            for task in range(instance.first_task[subjob], instance.first_task[subjob + 1]):
                best, start, end = 0, np.inf, np.inf
                for tier in range(tier_count):
                    ready = max(free[tiers[tier, 0] + 1], release)
                    speed = instance.speed[measures.fastest[tiers[tier, 2]]]
                    finish = ready + instance.duration[task] / speed
                    if finish < end:
                        best, start, end = tier, ready, finish
                leaf = _occupy(free, tiers[best, 0], tiers[best, 1], start, end)
                machine = measures.fastest[tiers[best, 2] + leaf]
                out.machine[task] = machine - instance.first_machine[cluster]
                out.start[task], out.end[task] = start, end
                out.completion[job] = max(out.completion[job], end)


@inlined_kernel
def _prefetch_next(instance: Instance, out: Timetable, near: int, far: int) -> None:
    """Prefetch two later subjobs. With a million, waiting for memory would dominate."""
    prefetch(instance.job, far)
    prefetch(instance.release, far)
    prefetch(instance.first_task, far)
    task = instance.first_task[near]
    prefetch(instance.duration, task)
    prefetch(out.machine, task)
    prefetch(out.start, task)
    prefetch(out.end, task)
    prefetch(out.completion, instance.job[near])


@kernel
def _build_trees(instance: Instance, fastest: Ints, cluster: int, tiers: Ints, free: Floats) -> int:
    """Build a tournament tree of free times for each tier of equally fast machines.

    A row of `tiers` is the tree's offset in `free`, its leaf count and its first machine's rank.
    """
    rank, last = instance.first_machine[cluster], instance.first_machine[cluster + 1]
    count = offset = 0
    while rank < last:
        size = leaves = 1
        speed = instance.speed[fastest[rank]]
        while rank + size < last and instance.speed[fastest[rank + size]] == speed:
            size += 1
        while leaves < size:
            leaves *= 2
        for leaf in range(leaves):
            time = instance.free_at[fastest[rank + leaf]] if leaf < size else np.inf
            free[offset + leaves + leaf] = time
        for node in range(leaves - 1, 0, -1):
            free[offset + node] = min(free[offset + 2 * node], free[offset + 2 * node + 1])
        tiers[count, 0], tiers[count, 1], tiers[count, 2] = offset, leaves, rank
        count, offset, rank = count + 1, offset + 2 * leaves, rank + size
    return count


@kernel
def _occupy(free: Floats, offset: int, leaves: int, start: float, end: float) -> int:
    """Take the tree's first machine that is free at `start` until `end`, and return its leaf."""
    node = 1
    while node < leaves:
        node = 2 * node + int(free[offset + 2 * node] > start)
    leaf = node - leaves
    free[offset + node] = end
    while node > 1:
        end = min(end, free[offset + (node ^ 1)])
        node >>= 1
        free[offset + node] = end
    return leaf
