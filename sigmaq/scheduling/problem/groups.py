"""Groups of a pipeline's jobs that are ranked as one.

A job with little weight is urgent if a heavy job waits for it, so it is ranked with that job.
"""

from typing import NamedTuple

import numpy as np

from sigmaq.kernels.arrays import NONE, Floats, Ints
from sigmaq.kernels.compiling import kernel
from sigmaq.scheduling.problem.graph import Graph
from sigmaq.scheduling.problem.measures import NEGLIGIBLE


def owners(graph: Graph, weight: Floats) -> Ints:
    """Return each job's *owner*: the one job through which it delays any weight, or else itself."""
    owner = np.arange(len(weight))
    _find_owners(graph, graph.up(weight), weight, owner)
    return owner


@kernel
def _find_owners(graph: Graph, heaviest_below: Floats, weight: Floats, owner: Ints) -> None:
    for place in range(len(owner) - 1, -1, -1):
        job = graph.order[place]
        if weight[job] > 0:
            continue
        for edge in range(graph.first_edge[job], graph.first_edge[job + 1]):
            child = graph.child[edge]
            if heaviest_below[child] > 0:
                if owner[job] != job and owner[job] != owner[child]:
                    owner[job] = job
                    break
                owner[job] = owner[child]


class _Groups(NamedTuple):
    """A union-find forest of jobs. Each group has a skew heap of the edges that enter it."""

    # Each job points to a later job of its group. The group's leader points to itself.
    leader: Ints
    weight: Floats  # This and the next two arrays are valid for leaders.
    load: Floats
    heap: Ints
    key: Floats  # Each edge's key is at most the weight ÷ load of its parent's group.
    left: Ints
    right: Ints


def groups(graph: Graph, weight: Floats, load: Floats, urgency: Floats) -> Ints:
    """Return each job's group, such that no group has more weight ÷ load than an ancestor group.

    This approximates Sidney's decomposition by pooling adjacent violators. Each job in turn absorbs
    its ancestor groups that have less weight for their load, the least first. Jobs take their turns
    by falling `urgency`, in which no child exceeds its parent.
    """
    jobs, edges = len(weight), len(graph.child)
    forming = _Groups(
        leader=np.arange(jobs),
        weight=weight.copy(),
        load=load + NEGLIGIBLE,
        heap=np.full(jobs, NONE),
        key=np.empty(edges),
        left=np.full(edges, NONE),
        right=np.full(edges, NONE),
    )
    _merge(graph, graph.order[(-urgency[graph.order]).argsort(kind="stable")], forming)
    first = np.full(jobs, jobs)
    np.minimum.at(first, forming.leader, np.arange(jobs))
    number: Ints = (first[forming.leader] == np.arange(jobs)).cumsum() - 1
    return number.take(first[forming.leader])


@kernel
def _merge(graph: Graph, turns: Ints, forming: _Groups) -> None:
    leader, weight, load, heap = forming.leader, forming.weight, forming.load, forming.heap
    for job in turns:
        while heap[job] != NONE and forming.key[heap[job]] < weight[job] / load[job]:
            edge = heap[job]
            heap[job] = _meld(forming, forming.left[edge], forming.right[edge])
            above = graph.parent[edge]
            while leader[above] != above:
                leader[above] = leader[leader[above]]
                above = leader[above]
            if above == job:
                continue
            if forming.key[edge] < weight[above] / load[above]:
                forming.key[edge] = weight[above] / load[above]
                forming.left[edge] = forming.right[edge] = NONE
                heap[job] = _meld(forming, heap[job], edge)
            else:
                leader[above] = job
                weight[job] += weight[above]
                load[job] += load[above]
                heap[job] = _meld(forming, heap[job], heap[above])
        for edge in range(graph.first_edge[job], graph.first_edge[job + 1]):
            forming.key[edge] = weight[job] / load[job]
            heap[graph.child[edge]] = _meld(forming, heap[graph.child[edge]], edge)
    for place in range(len(turns) - 1, -1, -1):
        leader[turns[place]] = leader[leader[turns[place]]]


@kernel
def _meld(forming: _Groups, top: int, other: int) -> int:
    if top == NONE or (other != NONE and forming.key[other] < forming.key[top]):
        top, other = other, top
    node = top
    while other != NONE:
        below = forming.right[node]
        if below == NONE or forming.key[other] < forming.key[below]:
            below, other = other, below
        forming.right[node] = forming.left[node]
        forming.left[node] = node = below
    return top
