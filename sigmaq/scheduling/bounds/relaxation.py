"""LP1 extended to dependencies, and to movable and wide tasks. The paper does not cover these.

Pools of resources take the place of clusters, and each job must end at least its own length after
each of its parents. As in `dual.py`, the method is multiplicative updates on the dual. A job may
also pass a share of its weight to a parent, which adds that share of its length to the bound.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sigmaq.kernels.arrays import Floats, Ints, greatest, least, totals
from sigmaq.kernels.compiling import kernel
from sigmaq.scheduling.bounds.bracket import Bracket
from sigmaq.scheduling.bounds.dual import LEAST_SCORE, ROUND_STEPS, smith
from sigmaq.scheduling.bounds.releases import Releases
from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.orderings.mussq import mussq
from sigmaq.scheduling.problem.graph import Edges, graph_of
from sigmaq.scheduling.problem.instance import Instance
from sigmaq.scheduling.problem.measures import Measures
from sigmaq.scheduling.problem.problem import Problem

LEAST_ROUNDS = 6  # These rounds are made whatever the budget, as the first few prove very little.


class _Constraints(NamedTuple):
    """Constraints of the form: a node's time is at least `base` after its source node's.

    Each job has a node for its end. A job with a due date has another for max(end, due). Nodes are
    numbered after their sources, and one extra last node is fixed at time 0.
    """

    weight: Floats
    first: Ints  # Each node's span of constraints begins here.
    source: Ints
    base: Floats  # For a subjob's place in a queue, this is its end under Smith's rule.


class _Split(NamedTuple):
    score: Floats  # A constraint's score is the logarithm of its part, plus a constant.
    part: Floats  # Each constraint has this fraction of its node's weight.
    share: Floats  # Each constraint has this much weight.
    mean_base: Floats  # This running average of each constraint's base is feasible.
    point: Floats  # These times, one for each node, are feasible.
    scratch: Floats


def solve_relaxation(problem: Problem, gap: float, rounds: int, budget: Budget) -> Bracket:
    """Narrow the bracket to `gap`, or as nearly as the rounds and the budget allow."""
    instance, measures, into = _folded(problem)
    node = problem.graph.order.argsort()  # This gives each job's node.
    constraints, queued = _constraints(problem, instance, node)
    constraints.base[queued] = measures.solo
    nodes, count = len(constraints.weight), len(constraints.base)
    split = _Split(*np.zeros((4, count)), *np.zeros((2, nodes + 1)))
    _reweigh(constraints, split, 1.0, 1.0)
    charged = problem.floor
    best = Bracket(float(problem.instance.weight @ charged), math.inf, split.point)
    # With many pools, the updates are slow to find those that matter, so MUSSQ gives a first bound.
    if problem.demands:
        best = best._replace(lower=max(best.lower, mussq(instance, measures, charged)[1]))
    ends = _queueing(problem, instance, measures, into)
    for number in range(1, rounds + 1):
        constraints.base[queued] = ends(split.share[queued])
        lower = float((split.share * constraints.base).sum())
        upper = _reweigh(constraints, split, 4 / (number + 3), 2 / math.sqrt(number))
        best = best.tightened(Bracket(lower, upper, split.point.copy()))
        budget.spend(ROUND_STEPS + 2 * count)
        if best.gap <= gap or (number >= LEAST_ROUNDS and budget.exhausted):
            break
    return best._replace(point=best.point[node])


def _folded(problem: Problem) -> tuple[Instance, Measures, Ints]:
    """Give each job's load to its owner, since one large load proves more than its pieces do.

    In LP1, a job ends at least half its `solo` time after the mean time of its load. Each piece
    ends before the path from it to its owner, and pieces cannot all have the whole cluster at once.
    Both facts raise the merged solo time.
    """
    owner, own = problem.owner, problem.pools
    instance, measures, into = problem.merged(owner, len(owner))
    tail = problem.tails(owner)[own.job]
    pieces = np.lexsort((tail, into))
    follows = np.diff(into[pieces]) == 0
    stacked = graph_of(Edges(pieces[:-1][follows], pieces[1:][follows]), len(pieces))
    begins = stacked.down(tail + own.load, own.load[stacked.child])
    part = own.load / np.where(measures.load > 0, measures.load, 1.0)[into]
    apart, together = (
        totals(into, part * twice, len(measures.load))
        for twice in (2 * tail + own.solo, 2 * begins - own.load)
    )
    return instance, measures._replace(solo=np.maximum(apart, together)), into


def _queueing(
    problem: Problem, folded: Instance, measures: Measures, into: Ints
) -> Callable[[Floats], Floats]:
    """Return a function from each subjob's share of weight to the ends that cost the least."""
    if problem.demands:
        graph, pools = problem.graph, problem.pools
        ready = greatest(graph.child, problem.earliest[graph.parent], len(graph.order))
        release = least(into, np.maximum(pools.opens, ready[pools.job]), len(folded.job))
        if release.any():
            return Releases(folded._replace(release=release), measures).ends
    return lambda share: smith(folded, measures, share)[1]


def _constraints(problem: Problem, folded: Instance, node: Ints) -> tuple[_Constraints, Ints]:
    """Return the constraints, and the indices of those that stand for places in queues."""
    instance, graph = problem.instance, problem.graph
    dated = instance.due.nonzero()[0]
    charge, spare = len(node) + np.arange(len(dated)), len(node) + len(dated)
    weight = np.zeros(spare)
    weight[node] = np.where(instance.due > 0, 0.0, instance.weight)
    weight[charge] = instance.weight[dated]
    # If neither a parent nor its ancestors have load, the child's floor implies the edge.
    useful = graph.down(np.diff(folded.first_subjob))[graph.parent] > 0
    parent, child = graph.parent[useful], graph.child[useful]
    kinds = [
        np.broadcast_arrays(node[folded.job], spare, 0.0),
        np.broadcast_arrays(node, spare, problem.earliest),
        np.broadcast_arrays(node[child], node[parent], problem.length[child]),
        np.broadcast_arrays(charge, node[dated], 0.0),
        np.broadcast_arrays(charge, spare, instance.due[dated]),
    ]
    limited, source, base = map(np.concatenate, zip(*kinds, strict=True))
    by_node = limited.argsort(kind="stable")
    first = limited[by_node].searchsorted(np.arange(spare + 1))
    constraints = _Constraints(weight, first, source[by_node], base[by_node])
    return constraints, by_node.argsort()[: len(folded.job)]


@kernel
def _reweigh(constraints: _Constraints, split: _Split, blend: float, step: float) -> float:
    """Blend the bases into the feasible point and update the split. Return the point's value."""
    value, expected = 0.0, split.scratch
    expected[len(constraints.weight)] = 0.0
    for node in range(len(constraints.weight)):
        first, last = constraints.first[node], constraints.first[node + 1]
        end = mean = 0.0
        for row in range(first, last):
            split.mean_base[row] += blend * (constraints.base[row] - split.mean_base[row])
            end = max(end, split.point[constraints.source[row]] + split.mean_base[row])
        split.point[node] = end
        value += constraints.weight[node] * end
        top, total = -math.inf, 0.0
        for row in range(first, last):
            reached = expected[constraints.source[row]] + constraints.base[row]
            mean += split.part[row] * reached
            split.score[row] += step * (reached / end) if end > 0 else 0.0
            top = max(top, split.score[row])
        expected[node] = mean
        for row in range(first, last):
            split.score[row] -= top
            split.part[row] = math.exp(max(split.score[row], LEAST_SCORE))
            total += split.part[row]
        for row in range(first, last):
            split.part[row] /= total
    passed = split.scratch  # This is the weight that each node's children have passed to it.
    for node in range(len(passed)):
        passed[node] = 0.0
    for node in range(len(constraints.weight) - 1, -1, -1):
        for row in range(constraints.first[node], constraints.first[node + 1]):
            split.share[row] = split.part[row] * (constraints.weight[node] + passed[node])
            passed[constraints.source[row]] += split.share[row]
    return value
