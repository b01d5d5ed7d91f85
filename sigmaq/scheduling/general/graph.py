"""Which jobs wait for which, and values carried along those waits."""

from typing import NamedTuple

import numpy as np

from sigmaq.scheduling.compiling import kernel
from sigmaq.scheduling.instance import Floats, Ints


class Edges(NamedTuple):
    """By edge: the child starts no sooner than the parent ends."""

    parent: Ints
    child: Ints

    @classmethod
    def none(cls) -> "Edges":
        return cls(np.empty(0, np.int64), np.empty(0, np.int64))

    def among(self, kept: np.ndarray) -> "Edges":
        """The edges between the kept jobs, which are numbered anew."""
        both, number = kept[self.parent] & kept[self.child], kept.cumsum() - 1
        return Edges(number[self.parent[both]], number[self.child[both]])


class Graph(NamedTuple):
    parent: Ints  # by edge, rising
    child: Ints  # by edge
    first_edge: Ints  # by job: the edges to its children
    order: Ints  # the jobs, each after its parents

    def parent_counts(self) -> Ints:
        return np.bincount(self.child, minlength=len(self.order))

    def down(self, values: np.ndarray, gain: Floats | None = None) -> Floats:
        """By job: the most of its own value, and of each parent's result plus the edge's gain."""
        return self._carried(values, gain, upwards=False)

    def up(self, values: np.ndarray, gain: Floats | None = None) -> Floats:
        """The same from children to parents."""
        return self._carried(values, gain, upwards=True)

    def _carried(self, values: np.ndarray, gain: Floats | None, upwards: bool) -> Floats:
        result = values.astype(np.float64)
        _carry(self, result, np.zeros(len(self.child)) if gain is None else gain, upwards)
        return result


def graph_of(edges: Edges, jobs: int) -> Graph:
    by_parent = edges.parent.argsort(kind="stable")
    parent = edges.parent[by_parent]
    first_edge = parent.searchsorted(np.arange(jobs + 1))
    graph = Graph(parent, edges.child[by_parent], first_edge, np.empty(jobs, np.int64))
    if _sort(graph, graph.parent_counts()) < jobs:
        raise ValueError("jobs wait for each other in a cycle")
    return graph


@kernel
def _sort(graph: Graph, waits: Ints) -> int:
    """Fill in the order. Returns how many jobs have a place in it."""
    count = done = 0
    for job in range(len(waits)):
        if not waits[job]:
            graph.order[count] = job
            count += 1
    while done < count:
        job = graph.order[done]
        done += 1
        for edge in range(graph.first_edge[job], graph.first_edge[job + 1]):
            child = graph.child[edge]
            waits[child] -= 1
            if not waits[child]:
                graph.order[count] = child
                count += 1
    return count


@kernel
def _carry(graph: Graph, values: Floats, gain: Floats, upwards: bool) -> None:
    for place in range(len(values)):
        job = graph.order[len(values) - 1 - place if upwards else place]
        for edge in range(graph.first_edge[job], graph.first_edge[job + 1]):
            source, target = (graph.child[edge], job) if upwards else (job, graph.child[edge])
            values[target] = max(values[target], values[source] + gain[edge])
