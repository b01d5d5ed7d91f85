"""MUSSQ in blocks, whose time grows with the number of jobs and not with its square."""

import numpy as np

from sigmaq.scheduling.instance import Floats, Instance, Ints
from sigmaq.scheduling.measures import Measures

BLOCK = 0.02  # the share of the busiest cluster's load that goes last in one step


def peel(instance: Instance, measures: Measures, floor: Floats) -> Ints:
    """Nearly the order of `mussq`, without its bound."""
    weight, left = instance.weight.copy(), np.ones(len(floor), bool)
    members = np.split(measures.members, measures.first_member[1:-1])
    queues = [(instance.job[own], measures.load[own]) for own in members]
    at_most = np.array([load.sum() for _, load in queues])  # brought up to date when it is highest
    rising = floor.argsort(kind="stable")
    floors, unseen = floor[rising], len(rising)
    blocks: list[Ints] = []
    while unseen:
        cluster = int(at_most.argmax())
        lower = int(floors.searchsorted(at_most[cluster]))
        if lower < unseen:
            last = rising[lower:unseen][left[rising[lower:unseen]]]
            unseen = lower
        else:
            jobs, load = queues[cluster]
            kept = left[jobs] & (load > 0)
            jobs, load = queues[cluster] = jobs[kept], load[kept]
            believed, at_most[cluster] = at_most[cluster], load.sum()
            if at_most[cluster] <= (1 - BLOCK) * believed:
                continue
            ratio = weight[jobs] / load
            least = _least(ratio, load)
            weight[jobs] = np.maximum(weight[jobs] - ratio[least[-1]] * load, 0.0)
            last = jobs[least[::-1]]
        left[last] = False
        blocks.append(last)
    return np.concatenate(blocks[::-1])


def _least(ratio: Floats, load: Floats) -> Ints:
    """The entries of least ratio that make up a block, rising; among equals, the later first."""
    count = int(BLOCK * len(ratio))
    near: Ints = (ratio <= np.partition(ratio, count)[count]).nonzero()[0][::-1]
    near = near[ratio[near].argsort(kind="stable")]
    return near[: int(load[near].cumsum().searchsorted(BLOCK * load.sum())) + 1]
