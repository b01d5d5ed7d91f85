"""Which jobs to rank as one: a job is as urgent as the best set of jobs that it unlocks."""

from typing import NamedTuple

import numpy as np

from sigmaq.scheduling.compiling import kernel
from sigmaq.scheduling.dispatch.state import NONE
from sigmaq.scheduling.instance import Floats, Ints
from sigmaq.scheduling.measures import NEGLIGIBLE
from sigmaq.scheduling.pipelines.graph import Graph


def owners(graph: Graph, weight: Floats) -> Ints:
    """By job: the one job through which alone it delays any weight, which may be itself."""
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


class _Pools(NamedTuple):
    """Each pool has a skew heap of the edges into it, by their parents' weight for load."""

    leader: Ints  # by job: a later job of its pool, or itself
    weight: Floats  # by leader
    load: Floats  # by leader
    heap: Ints  # by leader
    key: Floats  # by edge: at most the ratio of its parent's pool, which only rises
    left: Ints  # by edge
    right: Ints  # by edge


def groups(graph: Graph, weight: Floats, load: Floats, promise: Floats) -> Ints:
    """By job: its group, numbered by first member. No group is more urgent than one above it.

    This approximates Sidney's decomposition by pooling adjacent violators: each job in turn takes
    in the groups above it that have less weight for their load, the least first. Jobs take their
    turns by `promise`, in which no child exceeds its parent.
    """
    jobs, edges = len(weight), len(graph.child)
    pools = _Pools(
        leader=np.arange(jobs),
        weight=weight.copy(),
        load=load + NEGLIGIBLE,
        heap=np.full(jobs, NONE),
        key=np.empty(edges),
        left=np.full(edges, NONE),
        right=np.full(edges, NONE),
    )
    _pool(graph, graph.order[(-promise[graph.order]).argsort(kind="stable")], pools)
    first = np.full(jobs, jobs)
    np.minimum.at(first, pools.leader, np.arange(jobs))
    number: Ints = (first[pools.leader] == np.arange(jobs)).cumsum() - 1
    return number.take(first[pools.leader])


@kernel
def _pool(graph: Graph, turns: Ints, pools: _Pools) -> None:
    leader, weight, load, heap = pools.leader, pools.weight, pools.load, pools.heap
    for job in turns:
        while heap[job] != NONE and pools.key[heap[job]] < weight[job] / load[job]:
            edge = heap[job]
            heap[job] = _meld(pools, pools.left[edge], pools.right[edge])
            above = graph.parent[edge]
            while leader[above] != above:
                leader[above] = leader[leader[above]]
                above = leader[above]
            if above == job:
                continue
            if pools.key[edge] < weight[above] / load[above]:
                pools.key[edge] = weight[above] / load[above]
                pools.left[edge] = pools.right[edge] = NONE
                heap[job] = _meld(pools, heap[job], edge)
            else:
                leader[above] = job
                weight[job] += weight[above]
                load[job] += load[above]
                heap[job] = _meld(pools, heap[job], heap[above])
        for edge in range(graph.first_edge[job], graph.first_edge[job + 1]):
            pools.key[edge] = weight[job] / load[job]
            heap[graph.child[edge]] = _meld(pools, heap[graph.child[edge]], edge)
    for place in range(len(turns) - 1, -1, -1):
        leader[turns[place]] = leader[leader[turns[place]]]


@kernel
def _meld(pools: _Pools, top: int, other: int) -> int:
    if top == NONE or (other != NONE and pools.key[other] < pools.key[top]):
        top, other = other, top
    node = top
    while other != NONE:
        below = pools.right[node]
        if below == NONE or pools.key[other] < pools.key[below]:
            below, other = other, below
        pools.right[node] = pools.left[node]
        pools.left[node] = node = below
    return top
