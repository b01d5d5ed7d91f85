"""Smith's rule with release times and preemption, for the general relaxation.

It minimises the weighted sum of the mean times at which loads are served. That gives a tighter
bound than LP1, which sees a release only through the job's floor.
"""

import numpy as np

from sigmaq.kernels.arrays import Floats, Ints
from sigmaq.kernels.compiling import kernel
from sigmaq.scheduling.problem.instance import Instance
from sigmaq.scheduling.problem.measures import Measures


class Releases:
    def __init__(self, instance: Instance, measures: Measures) -> None:
        self._release = instance.release
        self._measures = measures
        self._by_release = np.lexsort((instance.release, instance.cluster))

    def ends(self, share: Floats) -> Floats:
        """Return the subjobs' ends with the least Σ share × end. Each must have a load."""
        load, first = self._measures.load, self._measures.first_member
        moment, heap = np.zeros(len(load)), np.empty(len(load), np.int64)
        _serve(first, self._by_release, self._release, share / load, load.copy(), heap, moment)
        return moment / load + self._measures.solo / 2


@kernel
def _serve(
    first: Ints,
    by_release: Ints,
    release: Floats,
    urgency: Floats,
    left: Floats,
    heap: Ints,
    moment: Floats,
) -> None:
    """Add each piece of a load, times the middle of the time that it is served, to `moment`."""
    for cluster in range(len(first) - 1):
        now, size = 0.0, 0
        for place in range(first[cluster], first[cluster + 1] + 1):
            until = release[by_release[place]] if place < first[cluster + 1] else np.inf
            while size and now < until:
                served = heap[0]
                piece = min(left[served], until - now)
                moment[served] += piece * (now + piece / 2)
                left[served] -= piece
                now = until if left[served] else now + piece
                if not left[served]:
                    size -= 1
                    _sink(heap, size, urgency, heap[size])
            if place < first[cluster + 1]:
                now = until
                _rise(heap, size, urgency, by_release[place])
                size += 1


@kernel
def _rise(heap: Ints, node: int, urgency: Floats, subjob: int) -> None:
    while node and urgency[heap[(node - 1) // 2]] < urgency[subjob]:
        heap[node] = heap[(node - 1) // 2]
        node = (node - 1) // 2
    heap[node] = subjob


@kernel
def _sink(heap: Ints, size: int, urgency: Floats, subjob: int) -> None:
    node = 0
    while 2 * node + 1 < size:
        child = 2 * node + 1
        child += child + 1 < size and urgency[heap[child + 1]] > urgency[heap[child]]
        if urgency[heap[child]] <= urgency[subjob]:
            break
        heap[node] = heap[child]
        node = child
    heap[node] = subjob
