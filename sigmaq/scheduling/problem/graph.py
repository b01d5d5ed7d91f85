"""The dependencies between jobs, and longest paths along them."""

from typing import NamedTuple

import numpy as np

from sigmaq.kernels.arrays import Floats, Ints
from sigmaq.kernels.compiling import kernel


class Edges(NamedTuple):
    """Each edge says that a child job starts no sooner than a parent job ends."""

    parent: Ints
    child: Ints

    @classmethod
    def none(cls) -> "Edges":
        return cls(np.empty(0, np.int64), np.empty(0, np.int64))

    def among(self, kept: np.ndarray) -> "Edges":
        """Return the edges between the kept jobs, which are renumbered from 0."""
        both, number = kept[self.parent] & kept[self.child], kept.cumsum() - 1
        return Edges(number[self.parent[both]], number[self.child[both]])


class Graph(NamedTuple):
    parent: Ints  # The edges are sorted by parent.
    child: Ints
    first_edge: Ints  # Each job's span of edges to its children begins here.
    order: Ints  # This is a topological order: each job comes after its parents.

    def parent_counts(self) -> Ints:
        return np.bincount(self.child, minlength=len(self.order))

    def down(self, values: np.ndarray, gain: Floats | None = None) -> Floats:
        """Raise each job's value to at least each parent's result plus that edge's `gain`."""
        return self._carried(values, gain, upwards=False)

    def up(self, values: np.ndarray, gain: Floats | None = None) -> Floats:
        """Raise each job's value to at least each child's result plus that edge's `gain`."""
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
    """Fill in the topological order, and return its length, which is short if there is a cycle."""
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
